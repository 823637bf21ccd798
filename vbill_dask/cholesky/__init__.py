"""Sparse Cholesky factors of many matrices that share one pattern. Knows nothing of models."""
