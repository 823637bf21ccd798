"""Running tasks on a Dask client. Knows nothing of data or models."""
