"""What the library asks of any kernel, and the functions that build matrices from one."""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.linalg.operators import Blocked
from ..._utils.arrays import ArrayLike
from ..._utils.checks import check_indexing
from ..._utils.compiling import jit
from ..._utils.limits import require_matrix
from ..._utils.points import Points, as_points, map_blocks
from ..parameters.declared import (
    DeclaredByName,
    check_parameters,
    modules_in,
    nan_if_invalid,
    with_array_leaves,
)
from .coincidence import moved_onto, same_coordinates

# The matrix of component i at P points against component j at Q points is `blocks[i][j]`.
Blocks = list[list[Float[Array, "P Q"]]]
# A function that takes, from n × n blocks or numbers, the one that each pair of points needs.
Pick = Callable[[Any], Float[Array, "P Q"]]


class Covariance(DeclaredByName):
    """What the rest of the library asks of any kernel, scalar or cross."""

    stationary: ClassVar[bool] = False
    max_dimension: ClassVar[float] = math.inf  # the most in which it is a valid covariance
    _oscillates: ClassVar[bool] = False
    _discontinuous: ClassVar[bool] = False  # at distance 0, as a nugget is
    _known_valid: ClassVar[bool] = False  # True of built-in kernels. A user's kernel is checked.
    _unit_variance: ClassVar[bool] = False
    _is_one_at_zero: ClassVar[bool] = False  # so surely that it need not be evaluated there

    @property
    @abc.abstractmethod
    def components(self) -> int:
        """The number n of quantities."""

    @property
    def dimension(self) -> int | None:
        """The dimension of space that the parameters fix, if they do."""
        return None

    @abc.abstractmethod
    def _blocks(self, t: Points, s: Points) -> Blocks:
        """The covariance of each pair of components between two sets of points."""

    def _picked(self, t: Points, s: Points, pick: Pick) -> Float[Array, "P Q"]:
        """One entry for each pair of points. A kernel may pick before its costly steps."""
        return pick(self._blocks(t, s))

    def _check(self, dimension: int) -> None:
        """Raise unless the kernel is valid in this dimension."""
        if self.dimension not in (None, dimension):
            raise ValueError(
                f"{type(self).__name__} is set up for {self.dimension} axes, but the points have "
                f"{dimension}. Give it one length, or one for each axis of the points."
            )
        if dimension > self.max_dimension:
            cure = (
                "Matern is valid in all"
                if self.max_dimension > 1
                else "Give it one: kernel.on([0])"
            )
            raise ValueError(
                f"{type(self).__name__} is a valid correlation in at most {self.max_dimension} "
                f"dimensions, got {dimension}. {cure}."
            )

    def _tabulated(self) -> "Covariance":
        """The same kernel with its lookup tables, if it needs any, computed in advance."""
        return self

    def separate(self) -> "tuple[Covariance, Float[Array, 'n n']] | None":
        """The kernel as a scalar kernel times a matrix. A subclass may write this, for speed.

        Returns:
            The scalar kernel and the `(n, n)` matrix, or None if there are no such.
        """
        return None

    def per_axis(self, dimension: int) -> "list[Covariance] | None":
        """The kernel as a product over the axes. A subclass may write this, for speed on grids.

        Args:
            dimension: The number of axes.

        Returns:
            One kernel for each axis, or None if there are no such.
        """
        return None


def oscillates(kernel: Covariance) -> bool:
    return any(getattr(part, "_oscillates", False) for part in modules_in(kernel))


def is_discontinuous(kernel: Covariance) -> bool:
    return any(getattr(part, "_discontinuous", False) for part in modules_in(kernel))


def is_known_valid(kernel: Covariance) -> bool:
    return kernel._known_valid


def blocks_of(kernel: Covariance, t: Points, s: Points) -> Blocks:
    return kernel._blocks(t, s)


def matrix_of(kernel: Covariance, t: Points, s: Points) -> Float[Array, "P n Q n"]:
    """The covariance between two sets of points."""
    return jnp.stack([jnp.stack(row, axis=-1) for row in kernel._blocks(t, s)], axis=1)


def entries_of(kernel: Covariance, points: Points, components: Int[Array, " P"]) -> Array:
    """The matrix `(P, P)` of one component at each of the points."""
    return entries_between(kernel, points, components, points, components)


def entries_between(
    kernel: Covariance, t: Points, of_t: Int[Array, " P"], s: Points, of_s: Int[Array, " Q"]
) -> Float[Array, "P Q"]:
    """The covariance between the components `of_t` at the points t and `of_s` at the points s."""

    def pick(table: Any) -> Array:
        def chosen(options: Any, index: Array) -> Array:
            result = options[0]
            for k in range(1, len(options)):
                result = jnp.where(index == k, options[k], result)
            return result

        return chosen([chosen(row, of_s) for row in table], of_t[:, None])

    return kernel._picked(t, s, pick)


def diagonal_of(kernel: Covariance, t: Points) -> Float[Array, "P n n"]:
    """The covariance of the components at each point."""

    def at(offset: Array) -> Array:
        point = Points(t.origin, offset[None])
        return matrix_of(kernel, point, point)[0, :, 0]

    if kernel._is_one_at_zero:
        return jnp.ones((len(t), 1, 1))
    if kernel.stationary:
        return jnp.broadcast_to(at(t.offsets[0]), (len(t), kernel.components, kernel.components))
    return jax.vmap(at)(t.offsets)


def has_symmetric_blocks(kernel: Covariance) -> bool:
    """In a built-in correlation, block (i, j) equals block (j, i)."""
    return kernel._known_valid and kernel._unit_variance


def blocked(kernel: Covariance, t: Points, s: Points) -> Blocked:
    return Blocked(kernel._blocks(t, s), symmetric=has_symmetric_blocks(kernel))


def product_with(
    kernel: Covariance, t: Points, s: Points, weights: Float[Array, "n Q m"]
) -> Float[Array, "P n m"]:
    """`Σ_q Cov[X(t), X(s_q)] weights[:, q]`, without ever holding the whole matrix."""
    parts = list(weights)

    def block(t: Points) -> Array:
        matrix = jax.tree.map(lambda x: x.astype(weights.dtype), blocked(kernel, t, s))
        return jnp.stack(matrix.times(parts), axis=1)

    return map_blocks(block, t, len(s) * kernel.components**2)


class Pointwise(Covariance):
    """A kernel that is defined on two single points. `vmap` builds its matrices."""

    @abc.abstractmethod
    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]:
        """The n × n covariances of two points, as rows."""

    def _blocks(self, t: Points, s: Points) -> Blocks:
        pair = (t.relative_to(s), s.offsets) if self.stationary else (t.absolute, s.absolute)
        entries = functools.partial(traced_entries, self)
        if not is_discontinuous(self):
            return jax.vmap(jax.vmap(entries, (None, 0)), (0, None))(*pair)

        def of_pair(t: Array, s: Array, same: Array) -> list[list[Array]]:
            return entries(moved_onto(t, s, same), s)

        of_row = jax.vmap(of_pair, (None, 0, 0))
        return jax.vmap(of_row, (0, None, 0))(*pair, same_coordinates(t, s))

    def _matrix(self, t: ArrayLike, s: ArrayLike | None) -> Float[Array, "P n Q n"]:
        """The matrix for a user's call, with all checks."""
        second = as_points(t if s is None else s, "s")
        first = as_points(t, "t")
        if first.dimension != second.dimension:
            raise ValueError(
                f"t has {first.dimension} coordinates per point but s has {second.dimension}."
            )
        self = with_array_leaves(self)
        check_parameters(self)
        self._check(first.dimension)
        require_matrix(len(first), len(second), self.components)
        return jit(matrix_of)(with_tables(nan_if_invalid(self, first.dimension)), first, second)


@eqx.filter_jit  # A program uses a kernel many times. With this it is traced once.
def traced_entries(kernel: Pointwise, t: Array, s: Array) -> list[list[Array]]:
    name = f"{type(kernel).__name__}.evaluate"
    if not kernel._known_valid:
        check_indexing(name, kernel._entries, np.ones(t.shape), np.zeros(s.shape))
    with explaining_tracers(name):
        return kernel._entries(t, s)


@contextlib.contextmanager
def explaining_tracers(name: str) -> Iterator[None]:
    """Turn JAX's error on a tracer into advice on how to write a kernel."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must use jax.numpy, with jnp.where in place of if. It failed with: "
            + str(error).splitlines()[0]
        ) from error


def with_tables(kernel: Any) -> Any:
    """Compute the tables of every kernel in a tree, also of those inside a user's own kernel."""

    def nested(node: Any) -> bool:
        return isinstance(node, Covariance) and node is not kernel

    kernel = jax.tree.map(lambda x: with_tables(x) if nested(x) else x, kernel, is_leaf=nested)
    return kernel._tabulated()


def true_of_all(flag: str, parts: str) -> Any:
    """A property for a composite kernel: true if `flag` is true of all in its attribute `parts`."""

    def get(self: Covariance) -> bool:
        kernels = getattr(self, parts)
        return all(getattr(k, flag) for k in (kernels if type(kernels) is tuple else [kernels]))

    return property(get)
