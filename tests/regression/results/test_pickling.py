import copy
import multiprocessing
import operator
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_blocknngp as bn
from tests.cases import predict


@pytest.fixture(scope="module")
def fits(survey):
    def wiggle(x):
        return np.sin(x)

    def made():
        return pm.HalfNormal("s", 2) ** 2 * pm.gp.cov.Matern32(2, 0.3)

    options = {"sites": ["e", "n"], "draws": 10, "random_seed": 1, "progressbar": False}
    own = {"cov": pm.gp.cov.Matern12(2, pm.LogNormal.dist(-1, 0.5)), "priors": {"nugget": pm.Wald.dist(1, 1)}}
    counts = survey.assign(y=np.round(np.exp(survey.w)))
    return [
        bn.fit("y ~ wiggle(x) + scale(e) + C(soil)", survey, **own, **options),
        bn.fit("y ~ bs(x, df=4)", counts, family="poisson", groups="soil", cov=made, **options),
    ]


@pytest.mark.parametrize("clone", [lambda fit: pickle.loads(pickle.dumps(fit)), copy.deepcopy, copy.copy])
def test_a_copy_predicts_the_same(fits, survey, clone):
    for original in fits:
        twin = clone(original)
        assert repr(twin) == repr(original) and (twin.idata is original.idata) == (clone is copy.copy)
        pd.testing.assert_frame_equal(predict(twin, survey[:9]), predict(original, survey[:9]))


def test_a_fit_goes_to_a_fresh_process_and_back(fits, survey):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(predict, fits[0], survey[:9]).result()
        back = pool.submit(operator.getitem, fits, 1).result()
    pd.testing.assert_frame_equal(there, predict(fits[0], survey[:9]))
    pd.testing.assert_frame_equal(predict(back, survey[:9]), predict(fits[1], survey[:9]))


def test_joblib_stores_a_fit(fits, survey, tmp_path):
    joblib = pytest.importorskip("joblib")
    joblib.dump(fits[0], tmp_path / "fit.joblib")
    loaded = joblib.load(tmp_path / "fit.joblib")
    pd.testing.assert_frame_equal(predict(loaded, survey[:9]), predict(fits[0], survey[:9]))
