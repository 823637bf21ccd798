"""Priors, and their defaults. Knows nothing of Dask or files."""
