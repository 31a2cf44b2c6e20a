"""What adapts the package to PyMC, PyTensor and the machine."""
