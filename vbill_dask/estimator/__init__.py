"""Pilot, pass, pool and difference estimator. Knows nothing of formulas or the variational family."""
