"""Supernodal sparse Cholesky factorisation, solves, and its reverse pass."""
