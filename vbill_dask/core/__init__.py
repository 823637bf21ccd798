"""Errors, options, units, expansions, seeds and the parameter layout. Knows nothing of the other packages."""
