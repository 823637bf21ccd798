"""Log densities in K linear predictors, and links. Knows nothing of designs or Dask."""
