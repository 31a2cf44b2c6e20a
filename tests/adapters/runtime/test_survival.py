"""The process, its fit and its warnings outlive a full disk, threads, and a cache that cannot be written."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from pymc_blocknngp.notices import collected_warnings, ignored_warnings, warn
from pymc_blocknngp.process.numerics.compiled import kernel
from pymc_blocknngp.regression.modelling import sampling
from tests.cases import fit, predict

FULL_DISK = """
import resource, sys, pymc_blocknngp as bn
fit = bn.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, -1))
try:
    fit.save(sys.argv[1])
except OSError:
    print(bn.load(sys.argv[1]).summary().equals(fit.summary()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on a file's size is Linux's")
@pytest.mark.slow
def test_saving_to_a_full_disk_is_an_ordinary_error(survey, tmp_path):
    fit("y ~ x", survey, fields={}).save(tmp_path / "fit.nc")
    done = subprocess.run([sys.executable, "-c", FULL_DISK, tmp_path / "fit.nc"], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip(), len(list(tmp_path.iterdir()))) == (0, "True", 1), done.stderr


def test_calls_in_threads_leave_the_filters_alone_and_are_each_heard(survey, two_threads):
    result, new = fit("y ~ exp(x) + soil", survey, fields={}, draws=5), survey[:3].assign(x=[0, np.nan, 1])
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with warnings.catch_warnings(record=True, action="always") as said, ThreadPoolExecutor(4) as pool:
            before = list(warnings.filters)
            list(pool.map(lambda _: predict(result, new), range(40)))
            assert warnings.filters == before
    finally:
        sys.setswitchinterval(interval)
    assert sum("get NaN" in str(each.message) for each in said) >= 36  # pandas may drop one at that very moment


def test_one_threads_silence_does_not_reach_another():
    with warnings.catch_warnings(record=True, action="always") as said, ThreadPoolExecutor(1) as pool:
        with ignored_warnings(), collected_warnings() as held:
            warnings.warn("ignored", stacklevel=1)
            warn("held")
            pool.submit(warn, "heard").result()
        warn("heard too")
    assert held == ["held"] and [str(each.message) for each in said] == ["heard", "heard too"]
    assert said[1].filename == __file__


def doubled(x: float) -> float:
    return 2 * x


def test_kernels_compile_without_a_cache(monkeypatch):
    cache = numba.core.caching.CacheImpl
    monkeypatch.setattr(cache, "_locator_classes", [])
    assert kernel(doubled)(2.0) == 4.0


def test_disabling_numba_gets_a_message(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        kernel(doubled)(2.0)


@pytest.mark.slow
@pytest.mark.parametrize("most", [np.inf, 0], ids=["by nutpie", "by PyMC"])
def test_nuts_keeps_no_large_field(survey, monkeypatch, most):
    monkeypatch.setattr("pymc_blocknngp.regression.modelling.sampling.STORED_FIELD", 0)
    monkeypatch.setattr(sampling, "_NUTPIE_VALUES", most)
    monkeypatch.setattr(sampling, "_NUTS_TUNING", 150)
    table = survey[:40].assign(y=np.round(np.exp(survey.w)))
    result = fit("y ~ x", table, family="poisson", method="nuts")
    assert set(result.idata.posterior) == {"beta", "variance", "lengthscale"}
    assert np.corrcoef(predict(result, table)["mean"], table.y)[0, 1] > 0.6
