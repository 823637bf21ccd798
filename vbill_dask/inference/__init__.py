"""Gaussian approximations and their optimisation. Knows nothing of Dask, data or models."""
