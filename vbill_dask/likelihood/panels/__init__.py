"""Likelihoods of panels, with their random effects integrated out."""
