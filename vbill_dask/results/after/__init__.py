"""The questions that follow a fit, each answered in one read of some data."""
