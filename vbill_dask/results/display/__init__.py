"""A fit as text and as figures."""
