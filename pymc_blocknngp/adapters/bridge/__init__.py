"""The thin layer over PyMC, PyTensor and ArviZ."""
