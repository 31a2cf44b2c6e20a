"""PyTensor Ops: thin pairs of forward and reverse calls to `numerics`."""
