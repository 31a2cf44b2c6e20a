"""The demo, the notebooks and every Python example of the manual, each in a process of its own.

It needs only pytest and the installed package, so CI also runs it against a built wheel.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from docs.analyses import DOCS, EXAMPLE, GALLERY

ROOT = Path(__file__).parent.parent
PAGES = [page for page in (ROOT / "README.md", *sorted(DOCS.glob("*.md"))) if EXAMPLE.search(page.read_text("utf-8"))]
GALLERY_PAGES = [DOCS / f"{page}.md" for page in GALLERY]
# The slowest analyses run on a part of their data here, and on all of it under `make analyses`.
PARTS_OF_DATA = {
    "combined_surveys": ("red_snapper.csv", lambda samples: samples[samples.Year > 2012][::8]),
    "community": ("hbef2015.csv", lambda visits: visits[visits.site % 4 == 0].loc[:, :"BHVI"]),
    "occupancy": ("hbef2015.csv", lambda visits: visits[visits.site < 40]),
}
# What any PyMC 5 program from pip prints: ArviZ's daily notice, and the C back end's wish for a BLAS.
PYMC5_NOTICES = ("ignore::FutureWarning:arviz", "ignore:PyTensor could not link to a BLAS")


def run(folder, *arguments, data="", may_warn=False):
    settings = {"MPLBACKEND": "agg", "PYTHONWARNINGS": ",".join(PYMC5_NOTICES), "BLOCKNNGP_DATA": str(data)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, env=os.environ | settings
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert may_warn or "Warning: " not in done.stderr, done.stderr[-3000:]
    return done.stdout


def run_page(page, folder, **options):
    """A page's examples build on each other. The script is guarded, as samplers and Dask start processes."""
    source = "\n".join(example["code"] for example in EXAMPLE.finditer(page.read_text("utf-8")))
    (folder / "page.py").write_text(f"if __name__ == '__main__':\n    exec({source!r})\n", "utf-8")
    return run(folder, "page.py", **options)


@pytest.mark.slow
def test_demo(tmp_path):
    output = run(tmp_path, "-m", "pymc_blocknngp.demo", "--cells", "5000", "--output", "map.png")
    scores = {name: float(re.search(rf"^{name} +(\S+)", output, re.M)[1]) for name in ("rmse", "coverage")}
    assert scores["rmse"] < 30 and 0.92 < scores["coverage"] < 0.97 and (tmp_path / "map.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_without_warnings(page, tmp_path):
    run_page(page, tmp_path)


@pytest.mark.slow
@pytest.mark.skipif("BLOCKNNGP_DATA" not in os.environ, reason="set BLOCKNNGP_DATA to test on real data")
@pytest.mark.parametrize("page", GALLERY_PAGES, ids=lambda page: page.stem)
def test_examples_run_in_the_gallery(page, tmp_path):
    data = Path(os.environ["BLOCKNNGP_DATA"]).resolve()
    is_partial = page.stem in PARTS_OF_DATA
    if is_partial:
        name, part_of = PARTS_OF_DATA[page.stem]
        part_of(pd.read_csv(data / name)).to_csv(tmp_path / name, index=False)
        data = tmp_path
    assert run_page(page, tmp_path, data=data, may_warn=is_partial)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/[123]_*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_at_reduced_size(path, monkeypatch):
    """The later ones hold the code of their pages."""
    import nbclient
    import nbformat

    monkeypatch.setenv("BLOCKNNGP_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
