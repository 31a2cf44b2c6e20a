"""From a dataset, its family, fields and priors to a PyMC model."""
