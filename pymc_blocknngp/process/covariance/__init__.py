"""From `pm.gp.cov` objects to the programs and parameters of the compiled kernels."""
