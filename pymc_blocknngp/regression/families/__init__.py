"""The likelihoods that `fit` offers."""
