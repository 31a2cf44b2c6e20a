"""Compiled functions of arrays. They know nothing of PyTensor or PyMC, and trust their input."""
