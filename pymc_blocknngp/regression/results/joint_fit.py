"""The result of `fit` for several responses, and the view of it that one response has."""

import operator
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.arguments import check_prob
from pymc_blocknngp.notices import keeps_warning_filters, map_responses
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.study import Study
from pymc_blocknngp.regression.priors import owning_prefix
from pymc_blocknngp.regression.results import storage
from pymc_blocknngp.regression.results.correlations import correlation_table
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.folds import GivenTable
from pymc_blocknngp.regression.results.leftout import LeftOutCache
from pymc_blocknngp.regression.results.result import Fit
from pymc_blocknngp.regression.terms.rows import NewRows
from pymc_blocknngp.regression.terms.specification import Specification


class JointFit(Fit):
    """A fit to a `Study`. A question that is about one response is refused, with the advice to name one."""

    _tables_given: Mapping[str, pd.DataFrame | None] = {}

    def __init__(
        self, study: Study, specification: Specification, model: pm.Model, idata: Trace,
        tables: Mapping[str, GivenTable],
    ) -> None:  # fmt: skip
        self._study = study
        self._specification = specification
        self.model = model
        self.idata = idata
        self.graph = next(iter(specification.graphs.values()), None)
        self._indexes = {name: given.labels for name, given in tables.items()}
        self._tables_given = {name: given.table for name, given in tables.items()}

    @property
    def _names(self) -> list[str]:
        return list(self._study.by_name)

    @property
    def _data(self) -> Dataset:  # type: ignore[override]
        raise ValueError(
            f"this fit has the responses {self._names}, and that question is about one; "
            f"ask it of one, such as fit['{self._names[0]}']"
        )

    @property
    def _responses(self) -> list[Fitted]:
        return [Fitted(data, self._specification, self.model, self.idata, self._study) for data in self._study.datasets]

    def _all_data(self) -> Study:
        return self._study

    def __getitem__(self, name: str) -> Fit:
        if name not in self._names:
            raise KeyError(f"this fit has no response {name!r}, but {self._names}")
        return ResponseFit(self, name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    @keeps_warning_filters
    def correlations(self, prob: float = 0.95) -> pd.DataFrame:
        check_prob(prob)
        return correlation_table(dict(zip(self._names, self._responses, strict=True)), prob)

    def _encoded(self, new_data: Any, scale: str) -> list[NewRows]:
        by_name = map_responses(lambda name: self[name]._fitted.new_rows(new_data, scale), self._names)
        return NewRows.complete_in_all(list(by_name.values()))

    def _fitted_rows(self) -> list[NewRows]:
        first, *others = self._indexes.values()
        if not all(first.equals(other) for other in others):
            raise ValueError(
                "the responses were fitted to different tables, so they have no rows in common; give new_data, or "
                f"simulate one at a time, as in fit['{self._names[0]}'].simulate()"
            )
        return [NewRows(first, data.kept, data.rows, fault=None) for data in self._study.datasets]

    def _labelled(self, maps: xr.DataArray, scale: str) -> xr.DataArray:
        name = "observation" if scale == "response" else scale  # xarray cannot give an array the name of its own dim
        return maps.assign_coords(response=np.array(self._names, object)).rename(name)

    def _warn_of_biased_total(self, scale: str, progressbar: bool) -> None:
        map_responses(lambda name: self[name]._warn_of_biased_total(scale, progressbar), self._names)

    def _given_tables(self) -> list[GivenTable]:
        return [GivenTable(index, self._tables_given.get(name)) for name, index in self._indexes.items()]

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        if len({table.index.nlevels for table in tables}) > 1:
            tables = [table.set_axis(table.index.to_flat_index()) for table in tables]
        return pd.concat(tables, keys=self._names, names=["response"])

    @keeps_warning_filters
    def save(self, path: str | os.PathLike[str]) -> None:
        storage.write(path, self._saved())

    def _saved(self) -> storage.Saved:
        return storage.Saved(self._responses, list(self._indexes.values()))


class ResponseFit(Fit):
    """One response of a `JointFit`, given the data of all. Its parameters are shown without the response's name."""

    def __init__(self, whole: JointFit, name: str) -> None:
        data = whole._study.by_name[name]
        table = whole._tables_given.get(name)
        super().__init__(data, whole._specification, whole.model, whole.idata, whole._indexes[name], table)
        self._whole = whole
        self._name = name
        self._prefixes = whole._study.prefixes()
        self.graph = next((whole._specification.graphs[term.variable] for term in data.fields()), None)

    @property
    def _fitted(self) -> Fitted:
        return super()._fitted._replace(study=self._whole._study)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[JointFit, str]]:
        return operator.getitem, (self._whole, self._name)

    def _shown_name(self, name: str) -> str:
        is_own = owning_prefix(name, self._prefixes) in self._data.prefixes()
        return name.removeprefix(self._data.prefix) if is_own else name

    def _cache(self) -> LeftOutCache:
        return self._whole._cache() if self.idata is self._whole.idata else super()._cache()

    @keeps_warning_filters
    def save(self, path: str | os.PathLike[str]) -> None:
        storage.write(path, self._whole._saved()._replace(chosen=self._name))
