"""`Tweedie`: the compound Poisson–Gamma distribution, for PyMC."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.ops.tweedie_ops import log_cdf, normaliser
from pymc_blocknngp.regression.families.symbolic_draws import ComposedRV, Draw, TensorLike, filled

# The open interval in which a parameter must lie, in the order of the arguments.
_LIMITS = {"mu": (0, float("inf")), "phi": (0, float("inf")), "power": (1, 2)}


def _checked(log_probability: Tensor, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
    """Return a log probability with PyMC's check that the parameters are within their limits."""
    return check_parameters(
        log_probability, mu > 0, phi > 0, power > 1, power < 2, msg="mu > 0, phi > 0, 1 < power < 2"
    )


def _check_if_constant(name: str, parameter: Tensor) -> None:
    """Refuse a parameter whose value is known already, and is outside its limits."""
    if not isinstance(parameter, Constant):
        return
    low, high = _LIMITS[name]
    is_outside = ~((parameter.data > low) & (parameter.data < high))
    if is_outside.any():
        raise ValueError(f"{name} must be strictly between {low} and {high}; got {parameter.data[is_outside][0]}")


class TweedieRV(ComposedRV):
    name = "tweedie"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("Tweedie", "\\operatorname{Tweedie}")

    @staticmethod
    def compose(draw: Draw, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
        """Draw a Poisson count N, and the sum of N Gamma variables, which is itself a Gamma variable.

        With p the power, N has the mean μ^(2−p) / (φ (2 − p)). One summand has the shape (2 − p) / (p − 1) and the
        scale φ (p − 1) μ^(p−1).
        """
        count = draw(pt.random.poisson, mu ** (2 - power) / (phi * (2 - power)))
        shape = pt.maximum(count, 1) * (2 - power) / (power - 1)  # kept positive where the count is zero
        scale = phi * (power - 1) * mu ** (power - 1)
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
    def dist(cls, mu: TensorLike, phi: TensorLike, power: TensorLike, **kwargs: Any) -> Tensor:
        """Return an unnamed variable of this distribution. `kwargs` are PyMC's, such as ``shape``."""
        parameters = [pt.as_tensor_variable(parameter) for parameter in (mu, phi, power)]
        for name, parameter in zip(_LIMITS, parameters, strict=True):
            _check_if_constant(name, parameter)
        return super().dist([parameter.astype("float64") for parameter in parameters], **kwargs)

    def support_point(rv: Tensor, size: Tensor, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
        return filled(mu, size, phi, power)

    def logp(value: Tensor, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
        """Return y μ^(1−p) / (φ (1 − p)) − μ^(2−p) / (φ (2 − p)) + log a(y, φ, p), for the value y and the power p.

        This is the form of an exponential dispersion model. Its normaliser a is a series that does not depend on μ
        (Dunn and Smyth 2005).
        """
        eta = pt.log(mu)
        linear_in_value = pt.maximum(value, 0) / (phi * (1 - power)) * pt.exp((1 - power) * eta)
        cumulant = pt.exp((2 - power) * eta) / (phi * (2 - power))
        return _checked(linear_in_value - cumulant + normaliser(value, phi, power), mu, phi, power)

    def logcdf(value: Tensor, mu: Tensor, phi: Tensor, power: Tensor) -> Tensor:
        """Return the log of the probability of at most this value."""
        return _checked(log_cdf(value, pt.log(mu), phi, power), mu, phi, power)
