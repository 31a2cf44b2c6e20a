"""A row's prediction is its own: whatever rows come with it, in whatever container, from whatever copy of the fit."""

import functools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_blocknngp as bn
from pymc_blocknngp.cluster.partitions import sample_rows
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.regression.families.hurdle import Hurdle
from pymc_blocknngp.regression.formulas.formula import Formula
from tests.cases import fit, predict
from tests.datasets import arrays, dataset, design
from tests.regression.families.definitions import FAMILIES, predictors

TERMS = [
    "I(center(x) * center(x))", "scale(log(cover.frac / (1 - cover.frac)))", "poly(yield, 2)", "bs(e, df=4)",
    "cr(n, df=3)", "C(x > 0)", "soil", "k", "I((k == 2) & flag)", "I(count^2)", "C(id)", "x:soil",
]  # fmt: skip
CONTAINERS = [
    lambda t: t,
    lambda t: t.to_dict("list"),
    lambda t: t.to_dict("series"),
    lambda t: t.astype(object),
    lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    lambda t: t.assign(day=pd.to_datetime(t.day), k=t.k.astype(float)).set_axis([0] * len(t)),
    lambda t: pl.DataFrame(t.to_dict("list")),
    lambda t: pa.table(t.to_dict("list")),
]
formulas = st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True).map(lambda t: "y ~ " + " + ".join(t))
subsets = st.lists(st.integers(0, 79), min_size=1, max_size=12)
seeded = functools.partial(settings, derandomize=True, deadline=None, database=None)


def random_table(seed, family="gaussian"):
    rng, n = np.random.default_rng(seed), 80
    columns = {name: rng.uniform(0.05, 0.95, n) for name in ("e", "n", "cover.frac", "yield")}
    table = pd.DataFrame(columns).assign(
        x=rng.normal(size=n),
        soil=rng.choice(["clay", "loam", "sand"], n),
        k=pd.Categorical(rng.integers(1, 4, n)),
        flag=rng.random(n) < 0.5,
        count=rng.integers(0, 9, n),
        id=2**60 + rng.integers(0, 3, n),
        day=rng.choice(pd.date_range("2021-03-20", periods=4).date, n),
        tries=30,
    )
    eta, own = (
        np.sin(4 * table.e.to_numpy()) + 0.3 * table.x.to_numpy(),
        dict.fromkeys(FAMILIES[family].parameters, 0.9),
    )
    own |= {name: each for name, each in {"power": 1.5, "df": 5.0, "precision": 20.0}.items() if name in own}
    presence = eta if isinstance(FAMILIES[family], Hurdle) else None
    return table.assign(
        y=FAMILIES[family].new_observations(rng, predictors(eta, presence), own, 30 ** FAMILIES[family].has_trials)
    )


@seeded(max_examples=60)
@given(st.integers(0, 1000), formulas, subsets, st.sampled_from(CONTAINERS))
def test_a_rows_design_is_its_own(seed, formula, rows, container):
    table = random_table(seed)
    data = dataset(formula, table)
    np.testing.assert_allclose(design(data, container(table.iloc[rows])), arrays(data.rows).x[rows], atol=1e-12)


def test_many_new_rows_share_the_covariances_that_few_do():
    """With all its draws, a fit has more distinct covariances than it kriges with."""
    table = pd.concat([random_table(seed) for seed in range(4)], ignore_index=True)
    fitted = bn.fit("y ~ x", table, sites=["e", "n"], random_seed=0, progressbar=False)
    new = pd.concat([random_table(seed) for seed in range(4, 16)], ignore_index=True)
    pd.testing.assert_frame_equal(predict(fitted, new[:3]), predict(fitted, new)[:3], rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_rows_interval_is_its_own(family, rng):
    link = Mixture(np.array([0.3, 0.7]), rng.normal(2, 1, (9, 2)), rng.random((9, 2)))
    draws = 2 if family == "ordinal" else 50  # cutpoints go with the components
    own = {name: (name == "power") + rng.uniform(0.5, 0.9, (1, draws)) for name in FAMILIES[family].parameters}
    own, trials, cut = (
        own | ({"df": own["df"] + 4} if "df" in own else {}),
        rng.integers(1, 99, 9),
        rng.uniform(0, 9, 9),
    )

    def summary(rows):
        presence = link.rows(rows) if isinstance(FAMILIES[family], Hurdle) else None
        predictive = FAMILIES[family].predictive(predictors(link.rows(rows), presence), own, trials[rows])
        return pd.DataFrame(predictive.summary("response", 0.9, cut[rows]))

    for rows in ([4], [8, 2, 5]):
        np.testing.assert_allclose(summary(rows), summary(slice(9)).iloc[rows], rtol=1e-12)


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", *(pytest.param(e, marks=pytest.mark.slow) for e in ("binomial", "hurdle_gamma"))]
)
@seeded(max_examples=2, phases=["generate"])
@given(st.integers(0, 1000), formulas, st.tuples(*[subsets] * 3), st.permutations(CONTAINERS))
@pytest.mark.slow
def test_a_rows_prediction_is_its_own(tmp_path_factory, family, seed, formula, parts, containers):
    table, path = random_table(seed, family), tmp_path_factory.mktemp("fits") / "fit.nc"
    result = fit(
        formula, table, family=family, groups="day", trials="tries" if family == "binomial" else None, draws=20
    )
    whole = predict(result, table, threshold=1).to_numpy()
    result.save(path)
    copies = (lambda: result, lambda: bn.load(path), lambda: pickle.loads(pickle.dumps(result)))
    for copy, rows, container in zip(copies, parts, containers, strict=False):
        found = predict(copy(), container(table.iloc[rows]), threshold=1)
        np.testing.assert_allclose(found, whole[rows], rtol=1e-6, atol=1e-8)


def test_a_design_does_not_depend_on_dasks_partitions():
    table = random_table(0).astype({"k": int}).sort_values("k", ascending=False, ignore_index=True)
    text = "I(soil == 'clay') ~ k + C(x > 0) + I(center(x) * center(x))"
    wanted = dataset(text, table.astype({"k": "category"}))
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with Client(protocol="tcp://", host="127.0.0.1", **options) as client:
        parts = dd.from_pandas(table, npartitions=5).astype({"k": "category"})
        data = dataset(text, sample_rows(client, parts, Formula(text), ["e", "n"])[0])
        found = [
            (design(data, part.compute()), data.encoder.responses_in(part.compute())[1]) for part in parts.partitions
        ]
    assert data.predictors["mean"].fixed.coefficients == wanted.predictors["mean"].fixed.coefficients
    np.testing.assert_allclose(np.vstack([x for x, _ in found]), arrays(wanted.rows).x, atol=1e-12)
    np.testing.assert_array_equal(np.concatenate([y for _, y in found]), table.soil == "clay")
