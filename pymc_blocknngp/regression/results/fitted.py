"""A fitted regression, and the distribution of its predictors and observations at any rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.inla import FIT_VALUES
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.inference.prediction.streaming import Summand, Target, predictive_mixture
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import find_field
from pymc_blocknngp.process.graph.sites import as_new_sites
from pymc_blocknngp.regression.datasets.dataset import Dataset, group_variable
from pymc_blocknngp.regression.datasets.rows import Rows
from pymc_blocknngp.regression.modelling.field import multiplier_of, sites_of
from pymc_blocknngp.regression.modelling.model import mean_of, own_parameters
from pymc_blocknngp.regression.modelling.specification import Part, Specification, parts_of
from pymc_blocknngp.regression.results.ceiling import log_ceiling
from pymc_blocknngp.regression.results.predictive import Predictive

FIT_DRAWS = (128, 2000)  # a `Fit` thins its draws to meet `FIT_VALUES`, within these bounds

Advance = Callable[[int], None]


class Fitted(NamedTuple):
    data: Dataset
    specification: Specification
    model: Any
    idata: Trace

    def draws(self, rows: int = 0) -> Draws:
        """Thinned for work on the fitted sites and so many more rows."""
        sites = rows + max((len(each.sites) for each in self.specification.graphs.values()), default=len(self.data.y))
        return Draws.of(self.idata, self.model).thinned(int(np.clip(FIT_VALUES // sites, *FIT_DRAWS)))

    def check_near(self, rows: Rows) -> None:
        """Warn of new sites that seem to be in other units. Only a field's own dynamics can take it far in time."""
        if fields := list(self.specification.fields.values()):
            timed = fields[0].time is not None and fields[0].dynamics is None
            new, fitted = (sites_of(fields[0], each) if timed else each.sites for each in (rows, self.data.rows))
            as_new_sites(new, fitted)

    def summands(self, part: Part, rows: Rows) -> dict[str, Summand]:
        return {
            name: Summand(
                find_field(self.model, part.field(name) if self.specification.latent else part.observed),
                sites_of(field, rows),
                multiplier_of(field, rows),
            )
            for name, field in self.specification.fields.items()
        }

    def new_levels(self, part: Part, rows: Rows) -> dict[str, Tensor]:
        """For each grouping with levels that were not fitted, what multiplies a standard normal at each row."""
        return {
            label: self.model[part.variable(group_variable(label, "sd"))] * (weights * (codes < 0))
            for label, (codes, weights) in rows.predictors[part.name].groups.items()
            if (codes < 0).any()
        }

    def target(self, part: Part, rows: Rows) -> Target:
        noise = sum((each**2 for each in self.new_levels(part, rows).values()), as_real(0.0))
        return Target(len(rows.sites), mean_of(self.model, part, rows), list(self.summands(part, rows).values()), noise)

    def local_variance(self, rows: Rows) -> Any:
        local, fields = self.specification.local, self.specification.fields.values()
        return local(sites_of(next(iter(fields)), rows)) if local else 1.0

    def own(self, draws: Draws, rows: Rows) -> Callable[[Any], dict[str, np.ndarray]]:
        """A function from draws' numbers to the family's parameters, each with shape (1 or rows, draws)."""
        own = own_parameters(self.model, self.data, rows, self.local_variance(rows))
        evaluate = draws.evaluator([as_real(each).ravel() for each in own.values()])
        return lambda numbers: {name: each.T for name, each in zip(own, evaluate(numbers), strict=True)}

    def around(self, links: list[Mixture], draws: Draws, rows: Rows) -> Predictive:
        """New observations, given each part's predictor. Parameters that differ by row get fewer draws."""
        is_wide = "dispersion" in rows.predictors or np.ndim(rows.noise_variance) or self.specification.local
        draws = draws.thinned(max(8, min(64, FIT_VALUES // len(rows.sites)))) if is_wide else draws
        own, trials = self.own(draws, rows)(range(draws.count)), np.broadcast_to(rows.trials, len(rows.sites))
        presence = links[1] if len(links) > 1 else None
        return Predictive(self.data.family, links[0], presence, own, trials, log_ceiling(self.data, rows))

    def links(self, draws: Draws, rows: Rows, parts: list[Part], workers: Workers, advance: Advance) -> list[Mixture]:
        return [predictive_mixture(draws, self.target(part, rows), "nearest", workers, advance) for part in parts]

    def predictive(self, draws: Draws, rows: Rows, workers: Workers, advance: Advance) -> Predictive:
        """A Gaussian observation's noise goes into its mixture, so that each draw has its own."""
        if self.data.roles.family != "gaussian":
            return self.around(self.links(draws, rows, parts_of(self.data), workers, advance), draws, rows)
        target = self.target(parts_of(self.data)[0], rows)
        nugget = own_parameters(self.model, self.data, rows, self.local_variance(rows))["nugget"]
        target = target._replace(noise=target.noise + nugget)
        link = predictive_mixture(draws, target, "nearest", workers, advance)
        return Predictive(self.data.family, link, None, {"nugget": np.zeros((1, 1))}, np.ones(target.size))
