"""The NumPy interpreter beside PyTensor's own Python mode."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_blocknngp.adapters.bridge.interpreter import interpreted

X, SMALL = pt.dvector("x"), pt.constant(np.arange(1, 5, dtype="int8"))
GRAPHS = {
    "links": lambda: [pt.softplus(X), pt.log1mexp(-(X**2)), pt.clip(X, -1, 1), pt.add(X, X, 2.0), pt.zeros_like(X)],
    "small integers": lambda: [pt.exp(SMALL) * X, pt.gammaln(SMALL) + X, pt.switch(X > 0, SMALL, 0.5)],
    "shapes": lambda: [X[:, None] * X, (X[::-1] @ pt.outer(X, X)).sum(), pt.logsumexp(pt.stack([X, -X]), axis=0)],
    "mixture": lambda: [pt.logsumexp(pt.stack([X, -X], axis=1) + np.array([0.3, 1]), axis=1), pt.polygamma(2, X**2)],
    "linear algebra": lambda: [pt.linalg.cholesky(pt.outer(X, X) + np.eye(4)), pt.grad(pt.psi(X**2).sum(), X)],
    "outside the domain": lambda: [pm.logp(pm.Binomial.dist(3, X[0]), 0), pm.logp(pm.Normal.dist(0, X[3]), X)],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_interpreter_agrees_with_pytensor(name):
    outputs, x = GRAPHS[name](), np.array([-2.0, -0.3, 0.4, 3.0])
    function = pickle.loads(pickle.dumps(interpreted([X], outputs)))
    for found, expected in zip(function(x), pm.compile([X], outputs, mode="FAST_COMPILE")(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6 if name == "small integers" else 1e-13, strict=True)


def test_it_sees_new_data():
    data = pytensor.shared(np.ones(2))
    function = interpreted([], [2 * data])
    data.set_value(np.arange(3.0))
    np.testing.assert_array_equal(function()[0], [0, 2, 4])


def test_a_batch_of_draws_gives_each_draws_own_values(rng):
    vector, scalar, matrix = pt.dvector(), pt.dscalar(), rng.normal(size=(4, 3))
    square = pt.outer(vector, vector)
    outputs = [
        matrix @ vector + scalar,
        pt.concatenate([vector, [1.0], pt.stack([scalar, 2.0])]),
        square.T[::-1, [0, 2]].sum(axis=0),
        square.reshape((-1,))[vector.shape[0]],
        pt.full((2, 3), vector).mean() * pt.alloc(scalar, 2),
        pt.set_subtensor(square[0], scalar).diagonal(),
        pt.linalg.det(square + np.eye(3)),
        pt.as_tensor_variable(matrix),
        vector[vector > 0].sum(),
        pt.switch(scalar > 0, vector, 0)[None, :, None].squeeze(0),
    ]
    columns, numbers = [rng.normal(size=(9, 3)), rng.normal(size=9)], np.array([7, 0, 3, 3, 8])
    for output in outputs:
        function = interpreted([vector, scalar], [output])
        expected = [function(columns[0][number], columns[1][number])[0] for number in numbers]
        np.testing.assert_allclose(function.for_draws(columns, numbers)[0], expected, rtol=1e-12, strict=True)
