"""The count of evaluations, across threads, copies and pickles."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm

import pymc_blocknngp as bn
from pymc_blocknngp.inference.engines.evaluation_counter import EvaluationCounter
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.structure.parsing import parse_model


def test_threads_lose_no_increments():
    counter = EvaluationCounter()

    def count_to(total):
        for _ in range(total):
            counter.increment()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count_to, [5000] * 4))
    assert counter.count == 20_000


def test_a_copy_of_the_posterior_shares_its_count_and_a_pickle_goes_on_alone(rng):
    graph = bn.multiscale_graph(rng.random((20, 2)))
    with pm.Model() as model:
        field = bn.BlockNNGP("w", cov_func=pm.gp.cov.Matern12(2, pm.LogNormal("lengthscale")), graph=graph)
        pm.Normal("y", field, 1.0, observed=np.zeros(20))
    posterior = HyperPosterior(parse_model(model))

    copy.copy(posterior).evaluate(posterior.start)
    assert posterior.evaluations == 1

    remote = pickle.loads(cloudpickle.dumps(posterior))
    remote.evaluate(remote.start)
    assert (posterior.evaluations, remote.evaluations) == (1, 2)
