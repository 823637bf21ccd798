"""The error budget, the checks of a fit, and every warning. Knows nothing of how results are shown."""
