"""The fitted polynomial chaos."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._fields.designs.draw import Design, as_key
from .._fields.designs.field_map import as_variables
from .._numerics.linalg.arithmetic import einsum, safe_divide, safe_sqrt
from .._utils.arrays import ArrayLike, as_leaf, to_device, traced
from .._utils.checks import as_count, as_numbers
from .._utils.compiling import jit
from .._utils.limits import require_memory
from .._utils.messages import show
from .._utils.modules import HashedByIdentity
from .._utils.points import block_size, map_rows
from . import _statistics as statistics
from ._basis import products, tabulate
from ._inputs import Inputs
from ._runs import as_runs
from ._sobol import SobolIndices, as_groups, shares

SAMPLES = 100_000


class Surrogate(HashedByIdentity):
    r"""A polynomial chaos expansion, as `fit` returns it (Schöbi and Sudret 2015, Eq. 12).

    $$Y = \sum_k a_k \psi_k(\xi)$$

    The polynomials are orthonormal, and term 0 is the constant. Results end with the axes of one
    response, which are written `*out`.

    Attributes:
        coefficients: The `a_k`, of shape `(K, *out)`.
        variables: At `[k, j]`, the variable of factor j of term k.
        degrees: At `[k, j]`, the degree of that factor.
        loo_error: The corrected leave-one-out mean square error, over the variance. It also counts
            the variance that rests on tails with few runs. It tends to be low, because the same
            runs chose the terms: see `validation_error`.
        degree: The highest total degree of a term.
        polynomials: Each variable's family of polynomials.
        names: The inputs, in the order of the variables.
        sizes: How many variables each input has.

    Example:
        >>> import rfjax as rf
        >>> xi = rf.draw(0, 30, 2)
        >>> surrogate = rf.pce.fit(xi, 3 * xi[:, 0] + 4 * xi[:, 1], degree=1, sparse=False)
        >>> round(float(surrogate.std), 2)
        5.0
    """

    coefficients: Float[Array, "K *out"]
    variables: Int[Array, "K r"]
    degrees: Int[Array, "K r"]
    loo_error: Float[Array, "*out"]
    degree: int = eqx.field(static=True)  # the highest total degree of a term
    polynomials: tuple[str, ...] = eqx.field(static=True)  # each variable's family
    names: tuple[str, ...] = eqx.field(static=True)  # the inputs, in the order of the variables
    sizes: tuple[int, ...] = eqx.field(static=True)  # how many variables each input has

    def __repr__(self) -> str:
        text = f"{len(self.polynomials)} variables, degree {self.degree}"
        if isinstance(self.loo_error, jax.Array) and not traced(self):
            text += f", {self.degrees.shape[-2]} terms"
            text += f", leave-one-out error {np.max(np.asarray(self.loo_error)):.3g}"
        return f"Surrogate({text})"

    @property
    def mean(self) -> Float[Array, "*out"]:
        """The mean of the response, from the coefficients."""
        return self.coefficients[0]

    @property
    def variance(self) -> Float[Array, "*out"]:
        """The variance of the response, from the coefficients."""
        return jnp.sum(self.coefficients[1:] ** 2, axis=0)

    @property
    def std(self) -> Float[Array, "*out"]:
        """The standard deviation of the response, from the coefficients."""
        size = jnp.abs(self.coefficients[1:]).max(axis=0, initial=0)  # squares may overflow
        return size * safe_sqrt(jnp.sum(safe_divide(self.coefficients[1:], size) ** 2, axis=0))

    def __call__(self, xi: ArrayLike) -> Float[Array, "..."]:
        """The response for given values of the variables.

        Args:
            xi: The variables, of shape `(..., m)`.

        Returns:
            The responses, of shape `(..., *out)`.

        Example:
            >>> import rfjax as rf
            >>> xi = rf.draw(0, 30, 2)
            >>> surrogate = rf.pce.fit(xi, 3 * xi[:, 0] + 4 * xi[:, 1], degree=1, sparse=False)
            >>> round(float(surrogate([1.0, 1.0])), 2)
            7.0
        """
        count = len(self.polynomials)
        # A JAX array is taken as it is, since checking its values would copy it to the host.
        if not isinstance(xi, jax.Array) or xi.shape[-1:] != (count,):
            xi = as_variables(xi, count)
        self._require(xi.size // count)
        return _evaluate(self, to_device(xi))

    def sobol(self, groups: Inputs | Mapping[str, Any] | None = None) -> SobolIndices:
        """First-order and total Sobol' indices.

        Args:
            groups: An `Inputs`, or a dict from a name to columns of ξ or to names of inputs, such
                as `{"soil": range(30), "moduli": ["upper", "lower"]}`. Groups may overlap. By
                default, each input that `fit` was given, or else each variable.

        Returns:
            The `SobolIndices`.

        Example:
            >>> import rfjax as rf
            >>> xi = rf.draw(0, 30, 2)
            >>> surrogate = rf.pce.fit(xi, 3 * xi[:, 0] + 4 * xi[:, 1], degree=1, sparse=False)
            >>> round(float(surrogate.sobol().first[0]), 2)
            0.36
        """
        names, member = as_groups(groups, self.names, self.sizes)
        first, total = shares(self.coefficients, self.variables, self.degrees, as_leaf(member))
        return SobolIndices(first, total, names)

    def validation_error(self, xi: ArrayLike, y: ArrayLike) -> Float[Array, "*out"]:
        """The error on runs that the fit has not seen.

        Args:
            xi: The variables of at least two runs, of shape `(S, m)`.
            y: Their responses, of shape `(S, *out)`.

        Returns:
            The mean square error over the variance of `y`, for each output.

        Raises:
            ValueError: If the shapes are not those of the fit.

        Example:
            >>> import rfjax as rf
            >>> xi = rf.draw(0, 30, 2)
            >>> surrogate = rf.pce.fit(xi, 3 * xi[:, 0] + 4 * xi[:, 1], degree=1, sparse=False)
            >>> bool(surrogate.validation_error([[1, 0], [0, 1]], [3.0, 4.0]) < 1e-6)
            True
        """
        xi, y = as_runs(xi, y)
        if y.shape[1:] != self.loo_error.shape or len(y) < 2:
            raise ValueError(
                f"y must hold two or more responses of shape {self.loo_error.shape}, as in the "
                f"fit; got shape {y.shape}."
            )
        varies = np.ptp(y, axis=0) > 0
        scale = np.where(varies, y.std(axis=0, ddof=1), np.abs(y[0]) + (y[0] == 0))
        return jnp.mean(((self(xi) - to_device(y)) / to_device(scale)) ** 2, axis=0)

    def sample(self, key: Any, count: int = SAMPLES) -> Float[Array, "S *out"]:
        """The response at `rf.draw(key, count, m)`, without ever holding that design.

        Args:
            key: A seed or a JAX key.
            count: The number S of samples.

        Returns:
            The responses, of shape `(S, *out)`.

        Example:
            >>> import rfjax as rf
            >>> xi = rf.draw(0, 30, 2)
            >>> surrogate = rf.pce.fit(xi, 3 * xi[:, 0] + 4 * xi[:, 1], degree=1, sparse=False)
            >>> surrogate.sample(0, count=1000).shape
            (1000,)
        """
        count = as_count("count", count)
        self._require(count)
        return _sample(self, as_key(key), count)

    def quantile(self, key: Any, levels: ArrayLike, count: int = SAMPLES) -> Float[Array, "..."]:
        """The values that the response stays below with the probabilities `levels`.

        Args:
            key: A seed or a JAX key.
            levels: Probabilities between 0 and 1, in any shape.
            count: The number of samples of the surrogate.

        Returns:
            The quantiles, with the axes of `levels` and then those of one response.

        Raises:
            ValueError: If a level is not between 0 and 1, or is too far out for the samples or for
                the surrogate's own error. Under `jit` such a quantile is NaN.

        Example:
            >>> import rfjax as rf
            >>> xi = rf.draw(0, 30, 2)
            >>> surrogate = rf.pce.fit(xi, xi[:, 0], degree=1, sparse=False)
            >>> round(float(surrogate.quantile(0, 0.975)), 1)
            2.0
        """
        levels = as_numbers("levels", levels)
        if not traced(levels) and not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"levels must be probabilities in (0, 1), got {show(levels)}.")
        return statistics.quantile(self.sample(key, count), to_device(levels), self._rms_error())

    def density(self, key: Any, values: ArrayLike, count: int = SAMPLES) -> Float[Array, "..."]:
        """The probability density of the response, by kernel smoothing of samples.

        Args:
            key: A seed or a JAX key.
            values: Values of the response, in any shape.
            count: The number of samples of the surrogate.

        Returns:
            The density, with the axes of `values` and then those of one response. It is NaN for a
            constant output.

        Example:
            >>> import rfjax as rf
            >>> xi = rf.draw(0, 30, 2)
            >>> surrogate = rf.pce.fit(xi, 3 * xi[:, 0] + 4 * xi[:, 1], degree=1, sparse=False)
            >>> round(float(surrogate.density(0, 0.0)), 2)
            0.08
        """
        values = to_device(as_numbers("values", values))
        return statistics.density(self.sample(key, count), self.std, values)

    def exceedance(
        self, key: Any, threshold: ArrayLike, count: int = SAMPLES
    ) -> statistics.Exceedance:
        """The probability that the response is above `threshold`.

        Args:
            key: A seed or a JAX key.
            threshold: One value of the response, or several in any shape.
            count: The number of samples of the surrogate.

        Returns:
            `probability` and its `standard_error`, with the axes of `threshold` and then those of
            one response. The standard error covers sampling, and the surrogate's own error.

        Example:
            >>> import rfjax as rf
            >>> xi = rf.draw(0, 30, 2)
            >>> surrogate = rf.pce.fit(xi, xi[:, 0], degree=1, sparse=False)
            >>> round(float(surrogate.exceedance(0, 1.0).probability), 2)
            0.16
        """
        threshold = to_device(as_numbers("threshold", threshold))
        return statistics.exceedance(self.sample(key, count), threshold, self._rms_error())

    def _rms_error(self) -> Float[Array, "*out"]:
        return self.std * safe_sqrt(self.loo_error)

    def _require(self, count: int) -> None:
        require_memory(
            3 * count * self.loo_error.size,
            f"Holding {count:,} responses of {self.loo_error.size:,} values",
            "Take fewer at a time.",
        )

    def _block(self, xi: Float[Array, "S m"]) -> Float[Array, "S *out"]:
        values = products(tabulate(xi, self.polynomials, self.degree), self.variables, self.degrees)
        # The mean goes in last, so that a large one does not round away the small terms.
        return einsum("ks,k...->s...", values[1:], self.coefficients[1:]) + self.mean


def _in_blocks(surrogate: Surrogate, rows: Array, design: Callable[[Array], Array]) -> Array:
    """The response at `design(rows)` in bounded memory, also in reverse mode."""
    size = block_size(len(surrogate.degrees) + (surrogate.degree + 1) * len(surrogate.polynomials))
    return map_rows(lambda part: surrogate._block(design(part)), rows, size)


@jit
def _evaluate(surrogate: Surrogate, xi: Float[Array, "... m"]) -> Float[Array, "..."]:
    values = _in_blocks(surrogate, xi.reshape(-1, xi.shape[-1]), lambda part: part)
    return values.reshape(xi.shape[:-1] + surrogate.loo_error.shape)


@jit
def _sample(surrogate: Surrogate, key: PRNGKeyArray, count: int) -> Float[Array, "S *out"]:
    terms = len(surrogate.polynomials)
    rows = jnp.arange(count, dtype=jnp.int32)
    return _in_blocks(surrogate, rows, Design(key, terms))
