"""The steps of a fit in their order, from chunks to a `Fit`. The mathematics is in the packages below."""
