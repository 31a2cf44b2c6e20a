"""`Tweedie`: the compound Poisson–Gamma distribution, for PyMC."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.ops.tweedie_ops import log_cdf, normaliser
from pymc_blocknngp.regression.families.symbolic_draws import ComposedRV, filled


def _checked(value: Tensor, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
    return check_parameters(value, mu > 0, phi > 0, power > 1, power < 2, msg="mu > 0, phi > 0, 1 < power < 2")


class TweedieRV(ComposedRV):
    name = "tweedie"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("Tweedie", "\\operatorname{Tweedie}")

    @staticmethod
    def compose(draw: Any, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
        count = draw(pt.random.poisson, mu ** (2 - power) / (phi * (2 - power)))
        shape, scale = pt.maximum(count, 1) * (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1)
        return pt.switch(count > 0, draw(pt.random.gamma, shape, scale=scale), 0)


class Tweedie(Continuous):
    """The sum of a Poisson number of Gamma variables: exactly zero, or else positive and continuous.

    Its mean is ``mu`` and its variance ``phi * mu ** power``. ``logp`` is the log of a probability at zero, and of a
    density above it. Use it for observed data: no gradient sampler can move a free variable on and off zero.

    Parameters
    ----------
    mu : tensor_like
        The mean, above 0.
    phi : tensor_like
        The dispersion, above 0. Its unit is the response's to the power ``2 - power``.
    power : tensor_like
        Strictly between 1 (a scaled Poisson) and 2 (a Gamma).

    Examples
    --------
    >>> with pm.Model():
    ...     mu, phi, power = pm.LogNormal("mu"), pm.HalfNormal("phi", 5), pm.Uniform("power", 1.05, 1.95)
    ...     y = bn.Tweedie("y", mu=mu, phi=phi, power=power, observed=[0.0, 0.0, 3.2, 0.4])
    """

    rv_type = TweedieRV
    rv_op = TweedieRV.rv_op

    @classmethod
    def dist(cls, mu: Any, phi: Any, power: Any, **kwargs: Any) -> Tensor:
        given = [pt.as_tensor_variable(each) for each in (mu, phi, power)]
        limits = {"mu": (0, float("inf")), "phi": (0, float("inf")), "power": (1, 2)}
        for each, (name, (low, high)) in zip(given, limits.items(), strict=True):
            if isinstance(each, Constant) and (bad := ~((each.data > low) & (each.data < high))).any():
                raise ValueError(f"{name} must be strictly between {low} and {high}; got {each.data[bad][0]}")
        return super().dist([each.astype("float64") for each in given], **kwargs)

    def support_point(rv: Any, size: Any, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
        return filled(mu, size, phi, power)

    def logp(value: Any, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
        eta = pt.log(mu)
        tilt = pt.maximum(value, 0) / (phi * (1 - power)) * pt.exp((1 - power) * eta)
        tilt -= pt.exp((2 - power) * eta) / (phi * (2 - power))
        return _checked(tilt + normaliser(value, phi, power), mu, phi, power)

    def logcdf(value: Any, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
        return _checked(log_cdf(value, pt.log(mu), phi, power), mu, phi, power)
