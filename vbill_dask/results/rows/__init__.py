"""Data for a finished fit: opening them, and their rows as functions of the posterior."""
