"""A user's own quantile function, or a frozen scipy.stats distribution, as a marginal."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool

from ..._numerics.special.polyline import Polyline, fit_polyline
from ..._numerics.special.table import Table, tabulate
from ..._utils.arrays import epsilon, float_dtype, stop_gradient, to_device
from ..._utils.checks import only_if_concrete
from ..parameters.declared import check_parameters
from .distributions import ByMoments, Marginal, Values


class Tabulated(Marginal):
    """A quantile function that JAX cannot trace, evaluated once on the host."""

    table: Table | Polyline
    bounds: tuple[float, float] = eqx.field(static=True)

    _is_data: ClassVar[bool] = True

    @property
    def _trend(self) -> str | None:  # type: ignore[override]
        return {(0, math.inf): "scale", (-math.inf, math.inf): "shift"}.get(self.bounds)

    @property
    def support(self) -> tuple[Any, Any]:
        return self.bounds

    def from_normal(self, z: Values) -> Values:
        return jnp.clip(stop_gradient(self.table)(to_device(z)), *self.bounds)


class Traceable(Marginal):
    """A quantile function written in JAX. It is constant past the last probability below 1."""

    quantile: Callable[[Values], Values]

    def from_normal(self, z: Values) -> Values:
        return self.quantile(jnp.clip(ndtr(to_device(z)), epsilon() ** 2, 1 - epsilon()))


def as_marginal(marginal: Any, needs_variance: bool = True) -> Marginal:
    """A `Marginal` from any of the forms that a user may give. A prior needs no variance."""
    if isinstance(marginal, Marginal):
        check_parameters(marginal)
        return marginal
    if isinstance(marginal, type) or hasattr(marginal, "freeze"):
        raise TypeError(
            f"A marginal needs its parameters, as in rf.Gamma(10, 3); got {marginal!r}."
        )
    if hasattr(marginal, "ppf") and hasattr(marginal, "isf"):
        discrete = hasattr(marginal, "pmf")
        std = marginal.std() if needs_variance else 1
        return _from_scipy(marginal, marginal.ppf, marginal.isf, discrete, std)
    if hasattr(marginal, "icdf") and hasattr(marginal, "iccdf"):  # SciPy's newer classes
        discrete = hasattr(marginal, "pmf") and marginal.pmf(marginal.median()) > 0
        std = marginal.standard_deviation() if needs_variance else 1
        return _from_scipy(marginal, marginal.icdf, marginal.iccdf, discrete, std)
    if not callable(marginal):
        raise TypeError(
            "A marginal must be one of rfjax's, such as rf.Lognormal(10, 3), a frozen scipy.stats "
            f"distribution or a quantile function; got {marginal!r:.60}."
        )
    try:
        jax.eval_shape(lambda u: marginal(u), jax.ShapeDtypeStruct((2,), float_dtype()))
    except TypeError:  # JAX's errors for NumPy and Python operations on a tracer derive from it
        # Beyond |z| = 6.5, a probability near 1 has too few digits left.
        return _tabulate(lambda z: np.vectorize(marginal)(scipy.special.ndtr(z)), 6.5)
    with jax.ensure_compile_time_eval():
        values = Traceable(marginal).from_normal(to_device(np.linspace(-4, 4, 33)))
    _check_rising(values)
    return Traceable(marginal)


def _from_scipy(distribution: Any, below: Any, above: Any, discrete: bool, std: float) -> Marginal:
    """Tabulate a distribution from its quantile functions of the lower and the upper tail."""
    if discrete or not np.isfinite(std):
        raise ValueError(
            "A scipy.stats marginal must be continuous with a finite variance, or no correlation "
            "can be matched."
        )

    def quantile(z: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-np.abs(z))
        return np.where(z < 0, below(tail), above(tail))

    lower, upper = map(float, distribution.support())
    z_limit = 10.0 if np.isfinite(quantile(np.array([-10.0, 10.0]))).all() else 6.5
    return _tabulate(quantile, z_limit, (lower, upper))


def _tabulate(
    quantile: Callable[..., Any],
    z_limit: float,
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> Marginal:
    """A table of the quantile against z: of polynomials if they are accurate, else of lines."""
    _check_rising(quantile(np.linspace(-z_limit, z_limit, 201)))
    table = tabulate(quantile, -z_limit, z_limit, 128)
    z = np.linspace(-4.5, 4.5, 1499)
    values = quantile(z)
    with jax.ensure_compile_time_eval():
        error = np.abs(np.asarray(table(to_device(z))) - values)
    # The values at 300, 750 and 1200 are those at z = −2.7, 0 and 2.7.
    allowed = 1e-4 * (values[1200] - values[300]) + 100 * epsilon() * np.abs(values)
    # Polynomials overshoot at steps and atoms, to values that the marginal cannot take.
    if (error > allowed + 1e-6 * np.abs(values - values[750])).any():
        return Tabulated(fit_polyline(quantile, -z_limit, z_limit, 1e-6 * values.std()), bounds)
    return Tabulated(table, bounds)


@only_if_concrete
def _check_rising(values: np.ndarray | Array) -> None:
    if not np.isfinite(values).all() or (np.diff(values) < 0).any() or values[0] == values[-1]:
        raise ValueError(
            "A quantile function must map probabilities in (0, 1) to finite, rising values, "
            "element by element."
        )


# An atom is a value with a probability of its own. One that is narrower than this in Z has a
# probability under 1%, and is treated as an ordinary value.
ATOM_WIDTH = 0.02


def has_steps(marginal: Marginal) -> Bool[Array, ""]:
    """Whether the quantile function jumps: it rises ten times faster there than on both sides."""
    if isinstance(marginal, ByMoments):
        return jnp.array(False)
    values = stop_gradient(marginal).from_normal(jnp.linspace(-4, 4, 2001))
    rise = jnp.diff(values)
    sudden = rise[1:-1] > 10 * jnp.maximum(rise[:-2], rise[2:])
    return jnp.any(sudden & (rise[1:-1] > 0.01 * (values[1500] - values[500])))


def is_ambiguous(marginal: Marginal, x: Values, z: Values) -> Bool[Array, "*shape"]:
    """Whether a whole range around `z = to_normal(x)` gives `x`, or no Z does."""
    if isinstance(marginal, ByMoments):
        return jnp.zeros(x.shape, bool)
    marginal, x, z = stop_gradient((marginal, x, z))
    below, at, above = (marginal.from_normal(z + step) for step in (-ATOM_WIDTH, 0, ATOM_WIDTH))
    flat = jnp.minimum(above - x, x - below) <= 2 * epsilon() * jnp.abs(x)
    return flat | (jnp.abs(at - x) > 0.25 * (above - below))
