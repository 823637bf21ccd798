"""The `Fit` that users hold, and the functions that take or give one. Wiring only."""
