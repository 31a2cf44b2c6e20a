"""`load`: from a saved file to the kind of `Fit` that wrote it."""

import os

from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.regression.results import storage
from pymc_blocknngp.regression.results.folds import GivenTable
from pymc_blocknngp.regression.results.joint_fit import JointFit
from pymc_blocknngp.regression.results.result import Fit


@keeps_warning_filters
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote, under either PyMC. No code from the file is run."""
    saved = storage.read(path)
    data, specification, model, idata, study = saved.responses[0]
    if study is None:
        return Fit(data, specification, model, idata, saved.indexes[0])
    tables = {name: GivenTable(index) for name, index in zip(study.by_name, saved.indexes, strict=True)}
    whole = JointFit(study, specification, model, idata, tables)
    return whole if saved.chosen is None else whole[saved.chosen]
