"""The random field: a kernel, means and stds or marginals, and maybe data."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._gaussian.kriging.drift import UnknownMeanOption, as_unknown
from .._gaussian.latent import Latent
from .._gaussian.readings.observations import Observations, as_data, joined, rescreened
from .._model.kernels.base import scales_a_sum
from .._model.kernels.covariance import Covariance, oscillates
from .._model.kernels.cross import Coregionalization
from .._model.kernels.cross_ranges import validity_ratio_of
from .._model.marginals.custom import as_marginal
from .._model.marginals.distributions import Lognormal, Marginal
from .._model.marginals.transform import Transform
from .._model.marginals.trend import Profile, as_profile, trend_of
from .._model.parameters.declared import with_array_leaves
from .._model.parameters.names import Entry
from .._model.parameters.ranges import POSITIVE
from .._numerics.linalg.arithmetic import safe_divide
from .._utils.arrays import ArrayLike, backend, traced
from .._utils.checks import as_flag, expect
from .._utils.compiling import jit
from .._utils.limits import require_matrix
from .._utils.messages import warn
from .._utils.modules import replace
from .._utils.points import as_points, check_dimension
from .preparation import (
    AbstractField,
    attainability_ratio,
    checked_prior,
    data_of,
    has_many_data,
    latent_of,
    needs_correction,
    prior_of,
)


class RandomField(AbstractField):
    """A model of n quantities that vary in space.

    Without marginals it is Gaussian, with the covariance `std_i(t) std_j(s) kernel_ij(t, s)`. With
    marginals it is a Gaussian field that is mapped to them point by point.

    Args:
        kernel: The correlation: a `Kernel` for one component, or a `CrossKernel` for several.
        mean: A number, one for each component, or functions of one point `(d,)`, such as a
            `LinearTrend`. With marginals it can only be a function. That scales a positive marginal
            and keeps its coefficient of variation, or shifts an unbounded one.
        std: The standard deviation, in the same forms. A function of position gives a `Lognormal`
            a coefficient of variation that varies, and needs `gaussian_kernel=True`.
        marginals: One distribution, or one for each component. By default all are normal.
        names: The components' names. By default "X1", "X2" and so on.
        gaussian_kernel: With marginals, whether the kernel is the correlation of the Gaussian
            field. By default it is that of the physical field.

    Attributes:
        observations: The data that the field is conditioned on, or None.

    Raises:
        ValueError: If the arguments do not have the kernel's number of components, or the marginals
            cannot have its correlations.

    Example:
        >>> import rfjax as rf
        >>> soil = rf.RandomField(
        ...     rf.Separable(rf.Exponential([20.0, 2.0]), -0.5),
        ...     marginals=[rf.Lognormal(10, 3), rf.Lognormal(30, 4)],
        ...     names=["cohesion", "friction_angle"],
        ... )
        >>> soil.components
        2
    """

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
        self.kernel = with_array_leaves(kernel)
        n = kernel.components
        self.names = _as_names(names, n)
        self.gaussian_kernel = as_flag("gaussian_kernel", gaussian_kernel)
        self.observations = None
        self._unknown = False
        self._covariates = None
        self._posterior = None
        if marginals is None:
            self.marginals = None
            self.mean = as_profile("mean", mean, n, False)
            self.std = as_profile("std", std, n, True)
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
        lognormal = [i for i, each in enumerate(self.marginals) if type(each) is Lognormal]
        if not self.gaussian_kernel and any(trend_of(self.std, i) for i in lognormal):
            warn(
                "With a lognormal whose std has a trend, the kernel is taken as the correlation of "
                "the Gaussian field, and the physical correlations are somewhat lower. Pass "
                "gaussian_kernel=True (in a model file, gaussian = true) to confirm that."
            )
            self.gaussian_kernel = True
        if not traced(self.kernel, self.marginals):
            prior_of(self)  # refuses an unattainable correlation

    @property
    def components(self) -> int:
        """The number n of quantities."""
        return len(self.names)

    def condition(
        self, observations: Observations, *, unknown_mean: UnknownMeanOption = False
    ) -> "RandomField":
        """The field given the data, to be sampled or discretized like any other.

        Args:
            observations: The measured values. They are added to any that the field has.
            unknown_mean: False takes the field's own mean as known. True estimates each
                component's mean from the data (ordinary co-kriging), and `"linear"` a linear
                trend. A function of one point gives covariates: a constant and a slope in each
                of them are then estimated (external drift).

        Returns:
            A field with the same kernel and marginals, which holds the data.

        Raises:
            ValueError: If the field cannot have given the data, or `unknown_mean` is none of the
                above.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0), mean=10, std=2)
            >>> data = rf.Observations([1.0, 4.0], [11.0, 9.0], noise=0.5)
            >>> field.condition(data, unknown_mean=True).unknown_mean
            True
        """
        field = observed(self, observations, unknown_mean)
        # Refuse bad data here, and not at a later call. A posterior has yet to give their noise.
        if not traced(field) and self._posterior is None:
            check = checked_prior if has_many_data(field) else latent_of
            check(field, as_data(observations).sites)
        return field

    def covariance(self, t: ArrayLike, s: ArrayLike | None = None) -> Float[Array, "P n Q n"]:
        """The covariance of the Gaussian field, which is the field itself unless it has marginals.

        Args:
            t: The first points, of shape `(P, d)`. A flat array is points on a line.
            s: The second points, of shape `(Q, d)`. By default, `t`.

        Returns:
            The covariances, of shape `(P, n, Q, n)`. With data they are the conditional ones.

        Example:
            >>> import rfjax as rf
            >>> rf.RandomField(rf.Triangular(2.0), std=3).covariance([0], [1]).item()
            4.5
        """
        second = as_points(t if s is None else s, "s")
        first = as_points(t, "t")
        require_matrix(len(first), len(second), self.components)
        latent = latent_of(self, first)
        latent.check_points(second)
        spread = latent.hidden.spread() if latent.hidden else None
        return jit(Latent.gaussian_covariance)(latent, first, second, spread)

    def _prior(self) -> tuple[Covariance, Transform]:
        return prior_of(self)

    @property
    def _components(self) -> tuple[str, ...]:
        return self.names

    def _validate(self) -> None:
        lists = [x for x in (self.mean, self.std, self.marginals) if type(x) is tuple]
        if any(len(each) != self.components for each in lists):
            raise ValueError(f"A field of {self.components} components needs that many of each.")

    def _is_redundant(self, entry: Entry, free: list[Entry]) -> bool:
        """A number is redundant if a trend replaces it, or another sets the same variance."""
        i = entry.component or 0
        if isinstance(entry.owner, Marginal) and entry.name in ("mean", "std"):
            profile = getattr(self, entry.name)  # a function of position takes its place
            return callable(profile[i] if isinstance(profile, tuple) else profile)
        if scales_a_sum(entry, free):
            stds = [x for x in free if x.inside(self) and x.under("std")]
            return bool(self.marginals) or len(stds) >= self.components
        # With marginals only the ratios of the sills count; without, the sills carry the variance.
        variances = [x for x in free if (x.name, x.link, x.component) == ("sills", POSITIVE, i)]
        return (
            isinstance(self.kernel, Coregionalization)
            and (entry.name, entry.link) == ("sills" if self.marginals else "std", POSITIVE)
            and len(variances) == len(self.kernel.kernels)
        )

    def _restricts(self, entry: Entry) -> bool:
        own = entry.owner is self.kernel and entry.link.kind == "correlation"
        return own and entry.link.always_valid and needs_correction(self)

    def _restriction_factor(self, dimension: int) -> Float[Array, ""]:
        """The factor that takes the kernel's valid correlations onto the attainable ones too."""
        valid = validity_ratio_of(self.kernel, dimension)
        xp, _, valid, attainable = backend(valid, self._constraint_ratio(dimension))
        return xp.where(attainable > valid, safe_divide(valid, attainable), 1)

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        if not needs_correction(self):
            return None
        if oscillates(self.kernel):
            return (
                "the marginals limit this kernel's negative correlations. Use gaussian_kernel=True"
            )
        bounds_move = any(isinstance(x.owner, Marginal) or x.symmetric for x in free)
        if self.components > 1 and bounds_move and not any(map(self._restricts, free)):
            return (
                "the marginals limit the cross-correlations. Free all of a kernel's `correlation`, "
                "or use gaussian_kernel=True"
            )
        return None

    def _constraint_ratio(self, dimension: int) -> Float[Array, ""]:
        return attainability_ratio(self, dimension)


def expect_field(field: Any) -> None:
    expect("field", field, RandomField, "a RandomField; wrap a kernel as rf.RandomField(kernel)")


def check_observations(field: RandomField, observations: Observations) -> Observations:
    """The observations, screened again, if they suit the field."""
    expect("observations", observations, Observations, "rf.Observations(points, values)")
    if observations.values.shape[1] != field.components:
        raise ValueError(
            f"The observations have {observations.values.shape[1]} columns of values, but the "
            f"field has {field.components} components. Put NaN where one was not measured."
        )
    if (earlier := data_of(field)) is not None:
        check_dimension(as_data(observations).sites, earlier.sites.dimension)
    return rescreened(observations)


def observed(field: RandomField, observations: Observations, unknown_mean: Any) -> RandomField:
    """The field with these data added. Unlike `condition`, it does not factorize them."""
    observations = check_observations(field, observations)
    unknown_mean = as_unknown(unknown_mean)
    if field.observations is not None:
        if unknown_mean is not False and not eqx.tree_equal(unknown_mean, field.unknown_mean):
            raise ValueError("unknown_mean cannot change once a field has data: give it first.")
        return replace(field, observations=joined(field.observations, observations))
    if callable(unknown_mean):
        return replace(
            field, observations=observations, _covariates=with_array_leaves(unknown_mean)
        )
    return replace(field, observations=observations, _unknown=unknown_mean)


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
    """The `mean` or `std` of a field with marginals: a function of position, or None."""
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
        scales = marginal._trend == "scale" and (name == "mean" or type(marginal) is Lognormal)
        if part is not None and marginal._trend != "shift" and not scales:
            raise ValueError(
                f"A {name} that varies in space would move the bounds of a {kind} marginal. "
                "Positive marginals take a varying mean and keep their coefficient of variation; "
                "a Lognormal and the unbounded ones take both."
            )
    return profile
