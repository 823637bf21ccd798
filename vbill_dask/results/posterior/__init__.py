"""The posterior that a fit holds: of its parameters, and jointly with its group effects."""
