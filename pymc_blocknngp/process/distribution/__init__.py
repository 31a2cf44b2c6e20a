"""`BlockNNGP`, and how it is found in a model and read from a trace."""
