"""The random field: a kernel, means and stds or marginals, and maybe data."""

import contextlib
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import (
    Numbers,
    describe,
    epsilon,
    expect,
    replace,
    show,
    to_device,
    traced,
    under_jit,
)
from .._kernels.anisotropy import directions
from .._kernels.base import Covariance, prepare, with_array_leaves
from .._kernels.derived import Standardized
from .._limits import require_matrix
from .._points import Points, as_points, check_dimension
from .blending import definite
from .custom import as_marginal
from .kriging import EXACT_LIMIT, factorize
from .latent import Latent
from .marginals import Marginal, Normal
from .nataf import Corrected, check_attainable, correction
from .observations import Observations
from .readings import screened
from .refusals import check_places, check_support
from .transform import Transform
from .trend import Profile, as_profile


class RandomField(eqx.Module):
    """n quantities that vary in space, with covariance `std_i(t) std_j(s) kernel_ij(t, s)`.

    `mean` and `std` are each a number, one per component, or functions of one point `(d,)`.

    With `marginals` (one, or one per component) the field is a translation of a Gaussian one, and
    the kernel is the correlation of the physical field; `gaussian_kernel=True` takes it as that of
    the Gaussian field instead. A function as `mean` then scales a positive marginal, keeping its
    coefficient of variation, and shifts an unbounded one.
    """

    kernel: Covariance
    mean: Profile
    std: Profile
    marginals: tuple[Marginal, ...] | None
    observations: Observations | None
    names: tuple[str, ...] = eqx.field(static=True)
    gaussian_kernel: bool = eqx.field(static=True)
    unknown_mean: bool | str = eqx.field(static=True)

    def __init__(
        self,
        kernel: Covariance,
        mean: Any = 0,
        std: Any = 1,
        marginals: Any = None,
        names: Sequence[str] | str | None = None,
        *,
        gaussian_kernel: bool = False,
    ) -> None:
        expect("kernel", kernel, Covariance, "a kernel such as rf.Exponential(1.0)")
        self.kernel, n = with_array_leaves(kernel), kernel.components
        self.names, self.gaussian_kernel = _as_names(names, n), bool(gaussian_kernel)
        self.observations, self.unknown_mean = None, False
        if marginals is None:
            self.marginals = None
            self.mean, self.std = (
                as_profile("mean", mean, n, False),
                as_profile("std", std, n, True),
            )
            return
        marginals = marginals if isinstance(marginals, list | tuple) else [marginals] * n
        if len(marginals) != n:
            raise ValueError(
                f"marginals must be one or one per component, and the kernel has {n}; got "
                f"{len(marginals)}. For several components, use a kernel such as rf.Separable."
            )
        self.marginals = tuple(with_array_leaves(as_marginal(each)) for each in marginals)
        self.mean = _as_trend("mean", mean, 0, self.marginals)
        self.std = _as_trend("std", std, 1, self.marginals)
        if not traced(self.kernel, self.marginals):
            self._prior()  # refuses an unattainable correlation

    def __repr__(self) -> str:
        return describe(self)

    @property
    def components(self) -> int:
        return len(self.names)

    def condition(
        self, observations: Observations, *, unknown_mean: bool | str = False
    ) -> "RandomField":
        """The field given the data, to be sampled or discretized like any other.

        `unknown_mean=True` estimates each component's mean from the data (ordinary co-kriging),
        and `"linear"` a linear trend.
        """
        field = self._observed(observations, unknown_mean)
        if traced(field):
            return field
        # Refuse bad data here, not at a later call.
        if field._many_data:
            field._checked_prior(observations._points)
        else:
            field._latent(observations._points)
        return field

    def covariance(self, t: Numbers, s: Numbers | None = None) -> Float[Array, "P n Q n"]:
        """The covariance of the Gaussian field: the field itself, unless it has marginals."""
        t, s = as_points(t, "t"), as_points(t if s is None else s, "s")
        require_matrix(len(t), len(s), self.components)
        latent = self._latent(t)
        latent.check_points(s)
        return eqx.filter_jit(Latent.gaussian_covariance)(latent, t, s)

    @property
    def _many_data(self) -> bool:
        return self.observations is not None and len(self.observations._entries) > EXACT_LIMIT

    def _unconditioned(self) -> "RandomField":
        return replace(self, observations=None, unknown_mean=False)

    def _checked_prior(self, points: Points) -> Latent:
        """The field before its data, which get every check that needs no factorization."""
        latent, data = self._unconditioned()._latent(points), self.observations
        if data is not None:
            check_dimension(points, data._points.dimension)
            check_places(latent.transform, data, self.unknown_mean)
            values = eqx.filter_jit(screened)(latent.transform, data)
            if not traced(values):
                check_support(latent.transform, data, values)
        return latent

    def _observed(self, observations: Observations, unknown_mean: bool | str) -> "RandomField":
        self._check_observations(observations)
        observations = observations._rescreened()
        unknown_mean = bool(unknown_mean) if isinstance(unknown_mean, np.bool_) else unknown_mean
        if not isinstance(unknown_mean, bool) and unknown_mean != "linear":
            raise ValueError(f"unknown_mean must be False, True or 'linear', got {unknown_mean!r}.")
        if self.observations is not None:
            if unknown_mean not in (False, self.unknown_mean):
                raise ValueError("unknown_mean cannot change once a field has data: give it first.")
            observations, unknown_mean = self.observations._joined(observations), self.unknown_mean
        return replace(self, observations=observations, unknown_mean=unknown_mean)

    def _check_observations(self, observations: Observations) -> None:
        expect("observations", observations, Observations, "rf.Observations(points, values)")
        if observations.values.shape[1] != self.components:
            raise ValueError(
                f"The observations have {observations.values.shape[1]} columns of values, but the "
                f"field has {self.components} components. Put NaN where one was not measured."
            )
        if self.observations is not None:
            check_dimension(observations._points, self.observations._points.dimension)

    def _prior(self) -> tuple[Covariance, Transform]:
        """The correlation of the standardized Gaussian field, and the way from it to this one."""
        source = prepare(self.kernel)
        kernel = source if source._unit_variance else Standardized(source)
        with _eagerly(self.marginals):
            marginals = self.marginals and tuple(each._tabulated() for each in self.marginals)
        variance = None if source._unit_variance or marginals else source
        transform = Transform(self.mean, self.std, variance, marginals, self.names)
        if not marginals or self.gaussian_kernel or all(type(g) is Normal for g in marginals):
            return kernel, transform
        pairs = itertools.combinations_with_replacement(range(self.components), 2)
        with _eagerly(marginals):
            maps = {(i, j): correction(marginals[i], marginals[j]) for i, j in pairs}
        corrected = Corrected(kernel, maps)
        if kernel._trusted and not traced(corrected):
            extremes = _extreme_correlations(kernel, self.kernel.dimension or 1)
            self._check_attainable(corrected, extremes)
        return corrected, transform

    def _latent(self, points: Points) -> Latent:
        """Everything that a method needs, checked for use at points like these."""
        self.kernel._check(points.dimension)
        kernel, transform = self._prior()
        transform.check(points)
        if not self.kernel._trusted and not traced(kernel, points):
            self._check_on(kernel, points)
        if self.observations is None:
            return Latent(kernel, transform, None, None, points.dimension)
        check_dimension(points, self.observations._points.dimension)
        kernel = definite(kernel, points)
        system = factorize(kernel, transform, self.observations, self.unknown_mean)
        return Latent(kernel, transform, *system, points.dimension)

    def _check_attainable(self, kernel: Corrected, correlations: Any) -> None:
        if traced(correlations):
            return
        correlations = np.asarray(correlations)
        for (i, j), mapping in kernel.corrections.items():
            pair = f"{self.names[i]} and {self.names[j]}" if i != j else f"{self.names[i]} itself"
            check_attainable(correlations[..., i, j], mapping, pair)

    def _check_on(self, kernel: Covariance, points: Points) -> None:
        """Try a user's own kernel on a sample of the points."""
        index = np.unique(np.linspace(0, len(points) - 1, 200).astype(int))
        sample = as_points(points.to_host()[index])
        source = prepare(self.kernel)
        blocks = eqx.filter_jit(Covariance._stacked)(source, sample, sample)
        if traced(blocks):
            return
        matrix = np.asarray(blocks, np.float64).reshape(len(index) * self.components, -1)
        name = type(self.kernel).__name__
        if not np.isfinite(matrix).all():
            rows = np.argwhere(~np.isfinite(matrix))[0] // self.components
            raise ValueError(
                f"{name} is not finite between the points {show(sample.to_host()[rows])}."
            )
        std = np.sqrt(np.abs(np.diagonal(matrix)))
        matrix = matrix / np.outer(std + (std == 0), std + (std == 0))
        if np.abs(matrix - matrix.T).max() > 10 * epsilon() ** 0.5:
            raise ValueError(f"{name} is no covariance: evaluate(t, s) must be evaluate(s, t).T.")
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -10 * epsilon() ** 0.5:
            raise ValueError(
                f"{name} is not positive semi-definite: its correlation matrix on these points has "
                f"the eigenvalue {lowest:.3g}. Weaken its cross-correlations."
            )
        if isinstance(kernel, Corrected):
            self._check_attainable(kernel, matrix.reshape(blocks.shape).transpose(0, 2, 1, 3))


def _eagerly(marginals: Any) -> Any:
    """Inside `jit`, keep the tables of concrete marginals out of the program that is compiled."""
    concrete = under_jit() and not traced(marginals)
    return jax.ensure_compile_time_eval() if concrete else contextlib.nullcontext()


@eqx.filter_jit
def _extreme_correlations(kernel: Covariance, dimension: int) -> Float[Array, "2 n n"]:
    """A stationary kernel's lowest and highest correlations, along rays from lag 0."""
    distances = np.append(0, 2.0 ** np.linspace(-30, 30, 1921))
    lags = (distances[:, None, None] * directions(dimension)).reshape(-1, dimension)
    points = Points(jnp.zeros(dimension), to_device(lags))
    correlations = kernel._stacked(points, points.take(slice(1)))[:, :, 0]
    return jnp.stack([correlations.min(axis=0), correlations.max(axis=0)])


def default_names(n: int) -> tuple[str, ...]:
    return tuple(f"X{i + 1}" for i in range(n))


def _as_names(names: Sequence[str] | str | None, n: int) -> tuple[str, ...]:
    if names is None:
        return default_names(n)
    expect("names", names, Iterable, "a list of strings")
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(set(names)) != n or len(names) != n or not all(isinstance(x, str) and x for x in names):
        raise ValueError(f"names must be {n} different strings, one per component; got {names}.")
    return names


def _as_trend(name: str, value: Any, default: int, marginals: tuple[Marginal, ...]) -> Profile:
    if value is None or (isinstance(value, int | float) and value == default):
        return None
    profile = as_profile(name, value, len(marginals), name == "std")
    each = profile if isinstance(profile, tuple) else [profile] * len(marginals)
    for part, marginal in zip(each, marginals):
        kind = type(marginal).__name__
        if part is not None and not callable(part):
            raise ValueError(
                f"With marginals, {name} can only be a function of position (or None for a "
                f"component without one). Give a constant to the marginal, as in {kind}(mean, std)."
            )
        if part is not None and marginal._trend not in ("shift", "scale" if default == 0 else ""):
            raise ValueError(
                f"A {name} that varies in space would move the bounds of a {kind} marginal. "
                "Positive marginals take a varying mean and keep their coefficient of variation; "
                "unbounded ones take both."
            )
    return profile
