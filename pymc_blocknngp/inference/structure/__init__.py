"""Parsing a PyMC model into fields, coefficients, likelihoods and hyperparameters."""
