"""Exploring the hyperparameters: modes, integration, Metropolis, and packing a trace."""
