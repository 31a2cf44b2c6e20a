"""Reading a PyMC model, integrating its field out, and the engines built on that."""
