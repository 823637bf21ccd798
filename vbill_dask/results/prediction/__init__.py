"""Predictions: row by row, as joint draws, and averaged over many rows."""
