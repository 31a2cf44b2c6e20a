import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_blocknngp as bn
from pymc_blocknngp.adapters.bridge.compat import groups_of
from pymc_blocknngp.regression.priors import Prior
from pymc_blocknngp.regression.results import netcdf as container
from pymc_blocknngp.regression.results import storage
from tests.cases import fit, predict, quickly

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def result(survey):
    return fit("y ~ x", survey)


@pytest.fixture
def path(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ bs(x, df=4) + C(soil, contr.treatment('b')) + I(e**2)", {"priors": {"nugget": pm.HalfNormal.dist(2)}}),
        ("count ~ scale(`ré.v 2`) * soil", {"family": "poisson", "groups": "k", "lonlat": True, "offset": "e"}),
        ("w ~ 0", {"time": "t", "cov": "spherical", "noise_sd": "e"}),
        pytest.param("y ~ x", {"method": "nuts"}, marks=pytest.mark.slow),
    ],
)
def test_a_loaded_fit_is_whole_and_predicts_the_same(survey, tmp_path, formula, options):
    table = survey.assign(count=np.round(np.exp(survey.w)), k=survey.index % 5, t=pd.date_range("2020", periods=120))
    table["ré.v 2"] = table.x
    original = fit(formula, table, **options)
    original.save(tmp_path / "fit.nc")
    loaded = bn.load(str(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(predict(loaded, table[::9]), predict(original, table[::9]))
    assert repr(loaded) == repr(original) and type(loaded.idata) is type(original.idata)
    for name, dataset in groups_of(original.idata).items():
        xr.testing.assert_equal(groups_of(loaded.idata)[name], dataset)
        assert set(groups_of(loaded.idata)[name].attrs) == set(dataset.attrs)
    loaded.save(tmp_path / "fit.nc")
    assert [each.name for each in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.parametrize("name", ["1_gaussian", "1_poisson", "2_hurdle"])
def test_released_formats_still_open(name):
    """They were written under PyMC 6 and must never be written again."""
    loaded, table = bn.load(SAVED / f"version{name}.nc"), pd.read_csv(SAVED / f"version{name}.csv")
    np.testing.assert_allclose(predict(loaded, table, scale="link")[["mean", "sd"]], table[["mean", "sd"]], rtol=1e-6)


def test_a_released_fit_of_several_responses_still_opens():
    loaded, table = bn.load(SAVED / "version3_responses.nc"), pd.read_csv(SAVED / "version3_responses.csv")
    for name, rows in table.groupby("response"):
        predicted = predict(loaded[name], rows, scale="link")
        np.testing.assert_allclose(predicted[["mean", "sd"]], rows[["mean", "sd"]], rtol=1e-6)


@pytest.mark.parametrize(
    "dist",
    [
        pm.Beta.dist(2, 3), pm.Cauchy.dist(1, 2), pm.Exponential.dist(3), pm.Flat.dist(), pm.Gamma.dist(2, 3),
        pm.HalfCauchy.dist(3), pm.HalfFlat.dist(), pm.HalfNormal.dist(3), pm.HalfStudentT.dist(4, sigma=2),
        pm.InverseGamma.dist(2, 3), pm.Laplace.dist(1, 2), pm.LogNormal.dist(1, 2), pm.Normal.dist(1, tau=4),
        pm.StudentT.dist(4, mu=1, sigma=2), pm.TruncatedNormal.dist(1, 2, lower=0), pm.Uniform.dist(0.1, 2),
        pm.Weibull.dist(2, 3),
    ],
    ids=lambda dist: type(dist.owner.op).__name__,
)  # fmt: skip
def test_a_stored_prior_has_the_same_density(dist):
    prior = Prior.of(dist, "v")
    with pm.Model():
        rebuilt = Prior(*json.loads(json.dumps(prior))).add("v")
    np.testing.assert_allclose(*quickly([], [pm.logp(rebuilt, 0.4), pm.logp(dist, 0.4)])(), rtol=1e-6)


def test_what_is_not_data_is_refused_by_name(survey, path):
    def wiggle(x):
        return np.sin(x)

    before = path.read_bytes()
    for options, formula, message in [
        ({}, "y ~ wiggle(x)", "uses wiggle"),
        ({"cov": pm.gp.cov.Matern12(2, 0.3)}, "y ~ x", "covariance of your own"),
        ({"priors": {"nugget": pm.Wald.dist(1, 1)}}, "y ~ x", "prior of 'nugget'"),
    ]:
        unsavable = bn.fit(formula, survey, sites=["e", "n"], draws=10, random_seed=1, progressbar=False, **options)
        with pytest.raises(ValueError, match=message):
            unsavable.save(path)
    assert path.read_bytes() == before


def rewrite(path, change):
    """Edit a file as a careful forger would, checksum included."""
    with xr.open_datatree(path, engine="h5netcdf") as opened:
        tree = opened.load()
    header = json.loads(tree.attrs["header"])
    change(tree.attrs, header)
    tree.attrs["header"] = json.dumps(header)
    tree.attrs["sha256"] = container.checksum(tree.attrs["header"], groups_of(tree))
    tree.to_netcdf(path, engine="h5netcdf")


@pytest.mark.parametrize(
    "term",
    [
        "I(open('{marker}', 'w'))",
        "{{open('{marker}', 'w')}}",
        "np.save('{marker}', x)",
        "I(x.to_csv('{marker}'))",
        "I([open('{marker}', 'w') for _ in x])",
        "log(x, out=(lambda: open('{marker}', 'w'))())",
        'C(x, f\'{{open("{marker}", "w")}}\')',
        "C(x, levels=['`', open('{marker}', 'w'), '`'])",
        "I(x + 9**9**9)",
    ],
)
def test_loading_runs_no_code(path, term):
    marker = path.with_name("marker")
    rewrite(path, lambda attrs, header: header["roles"].update(formula="y ~ " + term.format(marker=marker)))
    with pytest.raises(ValueError, match="formula"):
        bn.load(path)
    assert list(path.parent.iterdir()) == [path]


def test_newer_damaged_and_foreign_files(path, result):
    whole, number = path.read_bytes(), result.idata.posterior["nugget"].values[0, 0].tobytes()
    for content in (b"", whole[: len(whole) // 2], b"e,n\n1,2\n", whole.replace(number, bytes(8))):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            bn.load(path)
    path.write_bytes(whole)
    rewrite(path, lambda attrs, header: header["priors"].update(nugget=["sample", {}]))
    with pytest.raises(ValueError, match="prior"):
        bn.load(path)
    rewrite(path, lambda attrs, header: attrs.update(format_version=4))
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        bn.load(path)
    with pytest.raises(FileNotFoundError):
        bn.load(path.with_name("absent.nc"))


@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt])
def test_a_failed_save_leaves_the_earlier_file(path, result, monkeypatch, fault):
    def fail(descriptor):
        raise fault

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(fault):
        result.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_saving_through_a_link_keeps_the_link_and_the_mode(path, result, monkeypatch, mode):
    modes, link = [], path.with_name("link.nc")
    monkeypatch.setattr(os, "fsync", lambda descriptor: modes.append(os.fstat(descriptor).st_mode & 0o777))
    path.chmod(mode)
    os.utime(path, (0, 0))
    link.symlink_to(path)
    result.save(link)
    assert modes == [0o600] and path.stat().st_mode & 0o777 == mode and path.stat().st_mtime > 0 and link.is_symlink()


def test_a_tilde_is_home_and_a_new_file_has_the_usual_mode(result, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result.save("~/fit.nc")
    (tmp_path / "usual").touch()
    assert (tmp_path / "fit.nc").stat().st_mode == (tmp_path / "usual").stat().st_mode
    assert repr(bn.load(Path("~/fit.nc"))) == repr(result)


def test_names_that_netcdf_refuses_come_back(tmp_path):
    names = ["a/b", "_a%2Fb", "", ".", " a ", "a\0b", "a\nb", "\udc80", "é" * 300, "é" * 301, "_nc4_non_coord_a", "ok"]
    arrays = xr.Dataset({name: (("x/y", "(z)"), [[k]]) for k, name in enumerate(names)}, {"x/y": [7]})
    container.write_file(tmp_path / "names.nc", {}, {"p/q": arrays})
    xr.testing.assert_identical(container.read_file(tmp_path / "names.nc")[1]["p/q"], arrays)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file["posterior"].create_dataset("big", (10**6, 10**6), "f8"), "declares"),
        (lambda file: file["posterior"].create_dataset("big", data=np.zeros(9), compression="gzip"), "compressed"),
        (lambda file: file["posterior"].update(loop=file["/"]), "wrong kind"),
        (lambda file: file.update(other=h5py.ExternalLink("other.nc", "/")), "links"),
        (lambda file: file.attrs.modify("header", "[" * 10**5), "checksum"),
    ],
)
def test_a_file_cannot_ask_for_more_than_it_holds(path, change, message):
    with h5py.File(path, "r+") as file:
        change(file)
    with pytest.raises(ValueError, match=message):
        bn.load(path)


def test_a_broken_heap_is_refused_before_hdf5_reads_it(path):
    raw = path.read_bytes()
    at = raw.index(b"GCOL") + 16
    path.write_bytes(raw[:at] + bytes(16) + raw[at + 16 :])
    with pytest.raises(ValueError, match="heap"):
        bn.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, groups: header["roles"].update(formula="y ~ bs(x, df=999999999)"), "df may be"),
        (lambda header, groups: header["roles"].update(sites=["e"] * 10**5), "repeats a coordinate"),
        (lambda header, groups: header.update(attrs=json.loads("[" * 99 + "]" * 99)), "nested"),
        (lambda header, groups: header["priors"]["nugget"][1].update(beta="1"), "not numbers"),
        (lambda header, groups: groups["fit_graph_0"]["block_sizes"].values.fill(2**62), "sizes"),
        (lambda header, groups: groups["posterior"]["nugget"].values.fill(np.nan), "missing values"),
        (lambda header, groups: groups.update(posterior=groups["posterior"].drop_vars("nugget")), "lacks 'nugget'"),
        (lambda header, groups: groups.update(fit_columns=groups["fit_columns"].isel(row=slice(99))), "index"),
        (lambda header, groups: groups["fit_graph_0"]["sites"].values.__imul__(2), "graph does not match"),
    ],
)
def test_parts_that_disagree_are_refused(path, change, message):
    change(*(parts := container.read_file(path)))
    container.write_file(path, *parts)
    with pytest.raises(ValueError, match=message):
        bn.load(path)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.slow
def test_fuzzed_files_and_formulas_open_or_are_refused(tmp_path):
    command = [sys.executable, "-m", "tests.regression.results.fuzz", tmp_path]
    done = subprocess.run(command, cwd=SAVED.parents[3], capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stdout[-500:] + done.stderr[-3000:]
    counts = json.loads(done.stdout.splitlines()[-1])
    assert counts["formula accepted"] > 100 and "declared accepted" not in counts
    assert all(counts[f"{kind} refused"] > 3 for kind in ("formula", "bytes", "header", "array", "declared"))


@pytest.mark.parametrize("bug", [KeyError, AttributeError, TypeError, IndexError])
def test_a_bug_in_loading_is_not_blamed_on_the_file(path, monkeypatch, bug):
    def broken(*arguments):
        raise bug("a slip")

    monkeypatch.setattr(storage, "build_model", broken)
    with pytest.raises(bug, match="a slip"):
        bn.load(path)


def test_a_slash_in_a_groups_name(survey, tmp_path):
    table = survey.rename(columns={"soil": "site/plot", "x": "mg/l"})
    original = fit("y ~ `mg/l`", table, groups="site/plot")
    original.save(tmp_path / "fit.nc")
    expected = predict(fit("y ~ x", survey, groups="soil"), survey[:9])
    pd.testing.assert_frame_equal(predict(bn.load(tmp_path / "fit.nc"), table[:9]), expected)
