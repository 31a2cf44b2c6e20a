"""Reference posteriors from NUTS, and how far one posterior is from another."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.harness import IS_TOY, QUIET


def _brief_if_toy():
    """In a toy run, `pm.sample` makes a few steps of PyMC's own NUTS, since nutpie takes long to compile a model."""
    import pymc as pm

    sample = pm.sample

    def sample_briefly(draws, **options):
        brief = {"tune": 4, "cores": 1, "nuts_sampler": "pymc", "compute_convergence_checks": False}
        return sample(8, **options | brief, nuts={"max_treedepth": 2, "early_max_treedepth": 2})

    return mock.patch.object(pm, "sample", sample_briefly) if IS_TOY else nullcontext()


def sample_nuts(draws, tune=1000, **options):
    """Two chains of the model in context, from nutpie."""
    import pymc as pm

    with _brief_if_toy():
        return pm.sample(draws, tune=tune, chains=2, cores=2, nuts_sampler="nutpie", **options, **QUIET)


def fit_by_nuts(formula, table, draws, **options):
    """A fit whose trace keeps the fields, however long it is."""
    import pymc_blocknngp as bn
    from pymc_blocknngp.regression.modelling import sampling

    with mock.patch.object(sampling, "STORED_FIELD", np.inf), _brief_if_toy():
        return bn.fit(formula, table, method="nuts", draws=draws, **options, **QUIET)


def least_ess(idata, names):
    import arviz as az

    return min(float(sizes.min()) for sizes in az.ess(idata, var_names=names).data_vars.values())


def estimates(fit):
    return {name: f"{row['mean']:.4f} ± {row['sd']:.4f}" for name, row in fit.summary().iterrows()}


def _scalars(posterior, names):
    """Draws of shape (chain, draw) by name: positive parameters on the log scale, and fields at every tenth site."""
    columns = {}
    for name in names:
        draws = posterior[name].to_numpy()
        if draws.ndim == 2:
            columns[name] = np.log(draws)
            continue
        entries = draws[..., ::10] if draws.shape[-1] > 100 else draws
        columns |= {f"{name}[{number}]": entries[..., number] for number in range(entries.shape[-1])}
    return columns


def agreement(inla, nuts):
    """How far one trace is from the other, as columns of a table."""
    import xarray as xr

    names = [str(variable) for variable in inla.posterior.data_vars if variable in nuts.posterior]
    ours = _scalars(inla.posterior, names)
    exact = _scalars(nuts.posterior, names)
    shifts = pd.Series({key: abs(ours[key].mean() - draws.mean()) / draws.std() for key, draws in exact.items()})
    ratios = pd.Series({key: ours[key].std() / draws.std() for key, draws in exact.items()})
    exact_draws = xr.Dataset({key: (("chain", "draw"), draws) for key, draws in exact.items()})
    return {
        "approximation": inla.posterior.attrs["approximation"],
        "NUTS's least ESS": least_ess(exact_draws, list(exact)),
        "means differ (sds)": shifts.max(),
        "most in": shifts.idxmax(),
        "sds over NUTS's": f"{ratios.min():.2f} to {ratios.max():.2f}",
    }
