"""Scalar kernels that are made of others."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.arithmetic import total
from .._parameters.declared import as_declared, modules_in, parameter
from .._parameters.entries import Entry
from .._parameters.ranges import POSITIVE, Range
from .._utils.arrays import Numbers, backend, epsilon
from .._utils.checks import as_parameter, expect
from .._utils.modules import replace
from .._utils.points import as_axes
from .base import Covariance, Kernel, shared


def as_scalar_kernels(name: str, kernels: Sequence[Kernel]) -> tuple[Kernel, ...]:
    expect(name, kernels, list | tuple, "a list of scalar kernels")
    if not kernels:
        raise ValueError(f"{name} must hold at least one kernel.")
    for kernel in kernels:
        expect(f"Each of {name}", kernel, Kernel, "a scalar kernel such as rf.Exponential(1.0)")
    return tuple(kernels)


class AxisProduct(Kernel):
    r"""A product of one kernel on each axis (Vořechovský 2008, Eq. 2).

    $$\rho(t, s) = \prod_k \rho_k(t_k, s_k)$$

    On a grid, expansions and samplers then work on each axis by itself, which is fast.

    Args:
        kernels: One scalar kernel of one coordinate for each axis.

    Raises:
        TypeError: If one of them is no scalar kernel.

    Example:
        >>> import rfjax as rf
        >>> kernel = rf.AxisProduct([rf.Exponential(10.0), rf.Exponential(1.0)])
        >>> round(float(kernel.matrix([[0, 0]], [[10, 1]])[0, 0]), 3)
        0.135
    """

    file_name = "axis_product"

    kernels: tuple[Kernel, ...] = parameter(over="axes", key="axis")

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self.kernels = as_scalar_kernels("kernels", kernels)
        self._check(len(self.kernels))

    stationary = shared("stationary", "kernels")
    _trusted = shared("_trusted", "kernels")
    _unit_variance = shared("_unit_variance", "kernels")

    @property
    def dimension(self) -> int:
        return len(self.kernels)

    @property
    def _space(self) -> tuple[int, ...]:
        return (0,)  # of each of its kernels

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        factors = [each.evaluate(t[k : k + 1], s[k : k + 1]) for k, each in enumerate(self.kernels)]
        return math.prod(factors[1:], start=factors[0])

    def _check(self, dimension: int) -> None:
        super()._check(dimension)
        for kernel in self.kernels:
            kernel._check(1)

    def per_axis(self, dimension: int) -> list[Covariance]:
        return list(self.kernels)


class _Composite(Kernel):
    kernels: eqx.AbstractVar[tuple[Kernel, ...]]

    stationary = shared("stationary", "kernels")
    _trusted = shared("_trusted", "kernels")

    @property
    def dimension(self) -> int | None:
        return next((kernel.dimension for kernel in self.kernels if kernel.dimension), None)

    def _values(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[Array]:
        return [kernel._entries(t, s)[0][0] for kernel in self.kernels]

    def _check(self, dimension: int) -> None:
        for kernel in self.kernels:
            kernel._check(dimension)


def _from_shares(raw: Array, owner: Any, _: int) -> Array:
    floor = 16 * epsilon()  # so that the weight which makes up the sum stays positive
    return owner.weights.sum() * (floor + (1 - floor * len(raw)) * jax.nn.softmax(raw))


_SHARES = Range("share", _from_shares, lambda value, *_: np.log(value) - np.log(value).mean())


class Sum(_Composite):
    """`Σ_k weights[k] · kernels[k]`, as `+` and a positive factor make it."""

    file_name = "sum"

    kernels: tuple[Kernel, ...] = parameter(key="term")
    weights: Float[Array, " k"] = parameter(POSITIVE._replace(relative=_SHARES), key="weight")

    def __init__(self, kernels: Sequence[Kernel], weights: Numbers) -> None:
        self.kernels = as_scalar_kernels("kernels", kernels)
        self.weights = as_declared(self, "weights", weights, 1)

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        return total(map(jnp.multiply, self.weights, self._values(t, s)))

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        factors: Any = self.kernels[0].per_axis(dimension) if len(self.kernels) == 1 else None
        if factors is None:
            return None
        return [replace(self, kernels=(factors[0],)), *factors[1:]]

    def _is_idle(self, entry: Entry, free: list[Entry]) -> bool:
        inner = entry.owner is not self and scales_a_sum(entry, free)
        return inner and any(x.owner is self for x in free)


def scales_a_sum(entry: Entry, free: list[Entry]) -> bool:
    """Whether it is a weight, and its sum can still grow as a whole."""
    owner = entry.owner
    return isinstance(owner, Sum) and sum(x.owner is owner for x in free) == len(owner.kernels)


class Product(_Composite):
    """`Π_k kernels[k]`, as `*` makes it. The product of none is 1."""

    file_name = "product"

    kernels: tuple[Kernel, ...] = parameter(key="factor")

    _unit_variance = shared("_unit_variance", "kernels")

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        return math.prod(self._values(t, s), start=jnp.ones(()))

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        parts: Any = [kernel.per_axis(dimension) for kernel in self.kernels]
        return None if None in parts else [multiplied(*each) for each in zip(*parts)]


class OnAxes(Kernel):
    """A kernel of some of the coordinates, as `on` makes it. It is 1 along the others."""

    file_name = "on_axes"

    kernel: Kernel
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, kernel: Kernel, axes: Any) -> None:
        self.kernel = kernel
        self.axes = as_axes(axes)
        kernel._check(len(self.axes))

    stationary = shared("stationary", "kernel")
    _trusted = shared("_trusted", "kernel")
    _unit_variance = shared("_unit_variance", "kernel")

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
    used = [max(part.axes) + 1 for part in modules_in(kernel) if isinstance(part, OnAxes)]
    return kernel.dimension or max(used, default=1)


def _terms(kernel: Kernel) -> tuple[tuple[Kernel, ...], Any]:
    return (kernel.kernels, kernel.weights) if isinstance(kernel, Sum) else ((kernel,), np.ones(1))


def added(*kernels: Kernel) -> Sum:
    parts, weights = zip(*map(_terms, kernels))
    xp, _, *arrays = backend(*weights)
    return Sum(sum(parts, ()), xp.concatenate(arrays))


def scaled(kernel: Kernel, factor: Numbers) -> Sum:
    kernels, weights = _terms(kernel)
    _, _, weights, factor = backend(
        weights, as_parameter("A kernel's factor", factor, positive=True)
    )
    return Sum(kernels, factor * weights)


def multiplied(*kernels: Kernel) -> Kernel:
    """Plain factors move to the outside, so that a product has no more weights than it needs."""
    parts: list[Kernel] = []
    factors: list[Array] = []
    for kernel in kernels:
        if isinstance(kernel, Sum) and len(kernel.kernels) == 1:
            factors = [*factors, kernel.weights[0]]
            kernel = kernel.kernels[0]
        parts += kernel.kernels if isinstance(kernel, Product) else [kernel]
    return functools.reduce(scaled, factors, parts[0] if len(parts) == 1 else Product(tuple(parts)))
