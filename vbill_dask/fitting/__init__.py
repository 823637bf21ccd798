"""The steps of a fit in their order, from chunks to the `Record` of one. The mathematics is in the packages below."""
