"""The classes that a kernel subclasses, and the kernels that `+`, `*` and `on` make of them."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import total
from ..._utils.arrays import ArrayLike, backend, epsilon, float_dtype
from ..._utils.checks import as_parameter, expect
from ..._utils.modules import replace
from ..._utils.points import as_axes
from ..parameters.declared import Entry, as_declared, modules_in, parameter
from ..parameters.ranges import POSITIVE, Range
from .covariance import Covariance, Pointwise, traced_entries, true_of_all


class Kernel(Pointwise):
    """The covariance of one quantity. For a kernel of your own, subclass it and write `evaluate`.

    Declare its numbers with `rf.parameter`. Kernels add, multiply and take positive factors.

    Attributes:
        stationary: Set it to True if the value depends on `t − s` alone. Grids then use FFT
            products, and large coordinates keep their precision in float32.
        max_dimension: The most dimensions in which the kernel is a valid covariance.
        file_name: The kernel's name in model files and saved objects.

    Example:
        >>> import rfjax as rf
        >>> import jax
        >>> class Lorentzian(rf.Kernel):
        ...     stationary = True
        ...     length: jax.Array = rf.parameter("positive", scales="length")
        ...
        ...     def evaluate(self, t, s):
        ...         return 1 / (1 + (((t - s) / self.length) ** 2).sum())
        >>> Lorentzian(2.0).matrix([0], [2]).tolist()
        [[0.5]]
    """

    @abc.abstractmethod
    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        """The covariance of two single points. A subclass writes this; a user calls `matrix`.

        Args:
            t: One point, as a JAX array of shape `(d,)`.
            s: Another.

        Returns:
            `Cov[X(t), X(s)]`, as a number.
        """

    @property
    def components(self) -> int:
        return 1

    def matrix(self, t: ArrayLike, s: ArrayLike | None = None) -> Float[Array, "P Q"]:
        """The kernel between two sets of points.

        Args:
            t: The first points, of shape `(P, d)`. A flat array is points on a line.
            s: The second points, of shape `(Q, d)`. By default, `t`.

        Returns:
            The values, of shape `(P, Q)`.

        Raises:
            ValueError: If the kernel does not suit the dimension of the points.

        Example:
            >>> import rfjax as rf
            >>> rf.Triangular(2.0).matrix([0, 1]).tolist()
            [[1.0, 0.5], [0.5, 1.0]]
        """
        return self._matrix(t, s)[:, 0, :, 0]

    def on(self, axes: int | Sequence[int]) -> "Kernel":
        """The same kernel as a function of some of the coordinates only.

        Args:
            axes: The axis or the axes that it acts on, counted from 0.

        Returns:
            A kernel that is constant along the other axes.

        Example:
            >>> import rfjax as rf
            >>> rf.Triangular(2.0).on(1).matrix([[0, 0]], [[50, 1]]).tolist()
            [[0.5]]
        """

        return OnAxes(self, axes)

    def __add__(self, other: "Kernel") -> "Kernel":

        if type(other) is int and other == 0:  # where `sum` starts
            return self
        expect("A term of a sum", other, Kernel, "a scalar kernel; for a nugget, add rf.Nugget()")
        return add_kernels(self, other)

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":

        return (
            multiply_kernels(self, other)
            if isinstance(other, Kernel)
            else scale_kernel(self, other)
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]:
        value = jnp.asarray(self.evaluate(t, s), float_dtype())
        if value.size != 1:
            raise ValueError(
                f"{type(self).__name__}.evaluate must return one number, got shape {value.shape}. "
                "Subclass CrossKernel for several components."
            )
        return [[value.reshape(())]]


class CrossKernel(Pointwise):
    """The covariance of several quantities. For your own, subclass it and write `evaluate`.

    Its class attributes are those of `Kernel`.

    Example:
        >>> import rfjax as rf
        >>> import jax.numpy as jnp
        >>> class Opposed(rf.CrossKernel):
        ...     def evaluate(self, t, s):
        ...         return jnp.array([[1, -0.5], [-0.5, 1]]) * jnp.exp(-jnp.abs(t - s).sum())
        >>> Opposed().components
        2
    """

    @abc.abstractmethod
    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, "n n"]:
        """The covariances of two single points. A subclass writes this; a user calls `matrix`.

        Args:
            t: One point, as a JAX array of shape `(d,)`.
            s: Another.

        Returns:
            The `(n, n)` matrix of `Cov[X_i(t), X_j(s)]`.
        """

    @property
    def components(self) -> int:
        """The number of quantities, read off the shape that `evaluate` returns."""
        failures = []
        for dimension in [self.dimension] if self.dimension else range(1, 5):
            point = jax.ShapeDtypeStruct((dimension,), float_dtype())
            try:
                return len(jax.eval_shape(functools.partial(traced_entries, self), point, point))
            except (IndexError, TypeError, ValueError) as error:
                failures.append(error)
        raise failures[0]

    def matrix(self, t: ArrayLike, s: ArrayLike | None = None) -> Float[Array, "P n Q n"]:
        """The kernel between two sets of points.

        Args:
            t: The first points, of shape `(P, d)`. A flat array is points on a line.
            s: The second points, of shape `(Q, d)`. By default, `t`.

        Returns:
            `Cov[X_i(t_p), X_j(s_q)]` at the index `[p, i, q, j]`.

        Raises:
            ValueError: If the kernel is not valid in the dimension of the points.

        Example:
            >>> import rfjax as rf
            >>> rf.Separable(rf.Exponential(1.0), 0.5).matrix([0, 1, 2]).shape
            (3, 2, 3, 2)
        """
        return self._matrix(t, s)

    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]:
        value = jnp.asarray(self.evaluate(t, s), float_dtype())
        if value.ndim != 2 or value.shape[0] != value.shape[1]:
            raise ValueError(
                f"{type(self).__name__}.evaluate must return an (n, n) matrix, got shape "
                f"{value.shape}. Subclass Kernel for one component."
            )
        return [list(row) for row in value]


def as_scalar_kernels(name: str, kernels: Sequence[Kernel]) -> tuple[Kernel, ...]:
    """A checked tuple of scalar kernels."""
    expect(name, kernels, list | tuple, "a list of scalar kernels")
    if not kernels:
        raise ValueError(f"{name} must hold at least one kernel.")
    for kernel in kernels:
        expect_scalar(f"Each of {name}", kernel)
    return tuple(kernels)


def expect_scalar(name: str, kernel: Any) -> None:
    expect(name, kernel, Kernel, "a scalar kernel such as rf.Exponential(1.0)")
    if kernel.components > 1:  # a `Warped` one may have several
        raise TypeError(
            f"{name} must be a scalar kernel, got one of {kernel.components} quantities."
        )


class _Composite(Kernel):
    """What sums and products share."""

    kernels: eqx.AbstractVar[tuple[Kernel, ...]]

    stationary = true_of_all("stationary", "kernels")
    _known_valid = true_of_all("_known_valid", "kernels")

    @property
    def dimension(self) -> int | None:
        return next((kernel.dimension for kernel in self.kernels if kernel.dimension), None)

    def _values(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[Array]:
        return [kernel._entries(t, s)[0][0] for kernel in self.kernels]

    def _check(self, dimension: int) -> None:
        for kernel in self.kernels:
            kernel._check(dimension)


def _from_shares(raw: Array, owner: Any, _: int) -> Array:
    """Weights from a softmax, with the sum that the owner's weights have."""
    floor = 16 * epsilon()  # so that the weight which makes up the sum stays positive
    return owner.weights.sum() * (floor + (1 - floor * len(raw)) * jax.nn.softmax(raw))


_SHARES = Range("share", _from_shares, lambda value, *_: np.log(value) - np.log(value).mean())


class Sum(_Composite):
    """`Σ_k weights[k] · kernels[k]`, as `+` and a positive factor make it."""

    file_name = "sum"

    kernels: tuple[Kernel, ...] = parameter(key="term")
    weights: Float[Array, " k"] = parameter(POSITIVE._replace(relative=_SHARES), key="weight")

    def __init__(self, kernels: Sequence[Kernel], weights: ArrayLike) -> None:
        self.kernels = as_scalar_kernels("kernels", kernels)
        self.weights = as_declared(self, "weights", weights, 1)

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        return total(map(jnp.multiply, self.weights, self._values(t, s)))

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        factors: Any = self.kernels[0].per_axis(dimension) if len(self.kernels) == 1 else None
        if factors is None:
            return None
        return [replace(self, kernels=(factors[0],)), *factors[1:]]

    def _is_redundant(self, entry: Entry, free: list[Entry]) -> bool:
        """A factor on an inner sum is redundant if this sum's weights are free."""
        inner = entry.owner is not self and scales_a_sum(entry, free)
        return inner and any(x.owner is self for x in free)


def scales_a_sum(entry: Entry, free: list[Entry]) -> bool:
    """Whether the entry is a weight of a sum whose weights are all free."""
    owner = entry.owner
    return isinstance(owner, Sum) and sum(x.owner is owner for x in free) == len(owner.kernels)


class Product(_Composite):
    """`Π_k kernels[k]`, as `*` makes it. The product of none is 1."""

    file_name = "product"

    kernels: tuple[Kernel, ...] = parameter(key="factor")

    _unit_variance = true_of_all("_unit_variance", "kernels")

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        return math.prod(self._values(t, s), start=jnp.ones(()))

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        parts: Any = [kernel.per_axis(dimension) for kernel in self.kernels]
        return None if None in parts else [multiply_kernels(*each) for each in zip(*parts)]


class OnAxes(Kernel):
    """A kernel of some of the coordinates, as `on` makes it. It is 1 along the others."""

    file_name = "on_axes"

    kernel: Kernel
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, kernel: Kernel, axes: Any) -> None:
        expect_scalar("A kernel on some axes", kernel)
        self.kernel = kernel
        self.axes = as_axes(axes)
        kernel._check(len(self.axes))

    stationary = true_of_all("stationary", "kernel")
    _known_valid = true_of_all("_known_valid", "kernel")
    _unit_variance = true_of_all("_unit_variance", "kernel")

    @property
    def _space(self) -> tuple[int, ...]:
        return self.axes

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        return self.kernel._entries(*(jnp.stack([x[k] for k in self.axes]) for x in (t, s)))[0][0]

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        own: Any = self.kernel.per_axis(len(self.axes)) if len(self.axes) > 1 else [self.kernel]
        if own is None:
            return None
        by_axis = dict(zip(self.axes, own))
        return [by_axis.get(k, Product(())) for k in range(dimension)]

    def _check(self, dimension: int) -> None:
        if max(self.axes) >= dimension:
            raise ValueError(
                f"A kernel is on the axes {list(self.axes)}, but the points have only {dimension}. "
                "Axes count from 0."
            )
        self.kernel._check(len(self.axes))


def least_dimension(kernel: Covariance) -> int:
    """The fewest axes that the kernel can be used with."""
    used = [max(part.axes) + 1 for part in modules_in(kernel) if isinstance(part, OnAxes)]
    return kernel.dimension or max(used, default=1)


def _terms(kernel: Kernel) -> tuple[tuple[Kernel, ...], Any]:
    return (kernel.kernels, kernel.weights) if isinstance(kernel, Sum) else ((kernel,), np.ones(1))


def add_kernels(*kernels: Kernel) -> Sum:
    parts, weights = zip(*map(_terms, kernels))
    xp, _, *arrays = backend(*weights)
    return Sum(sum(parts, ()), xp.concatenate(arrays))


def scale_kernel(kernel: Kernel, factor: ArrayLike) -> Sum:
    kernels, weights = _terms(kernel)
    _, _, weights, factor = backend(
        weights, as_parameter("A kernel's factor", factor, positive=True)
    )
    return Sum(kernels, factor * weights)


def multiply_kernels(*kernels: Kernel) -> Kernel:
    """Plain factors move to the outside, so that a product has no more weights than it needs."""
    parts: list[Kernel] = []
    factors: list[Array] = []
    for kernel in kernels:
        expect_scalar("A factor of a product", kernel)
        if isinstance(kernel, Sum) and len(kernel.kernels) == 1:
            factors = [*factors, kernel.weights[0]]
            kernel = kernel.kernels[0]
        parts += kernel.kernels if isinstance(kernel, Product) else [kernel]
    return functools.reduce(
        scale_kernel, factors, parts[0] if len(parts) == 1 else Product(tuple(parts))
    )
