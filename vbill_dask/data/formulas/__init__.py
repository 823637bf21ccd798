"""Formulas, evaluated chunk by chunk with the levels and statistics of all the rows."""
