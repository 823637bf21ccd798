"""Likelihoods: one chunk of NumPy in, sums out. Knows nothing of Dask, files or priors."""
