"""The block nearest-neighbour Gaussian process itself: graphs, covariances, kernels and the PyMC distribution."""
