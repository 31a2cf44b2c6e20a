"""log p(y | θ), its gradient, and draws of the fields and coefficients given θ."""
