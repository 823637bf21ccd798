"""The posterior of a model with terms: Laplace's start, integration over θ, and calibration or sampling."""
