"""The kernel interface: one method on two points, from which the base classes build matrices."""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._linalg.operators import Blocked
from .._parameters.declared import ByName, check_parameters, modules_in, with_array_leaves
from .._utils.arrays import Numbers, float_dtype
from .._utils.checks import check_indexing, expect
from .._utils.limits import require_matrix
from .._utils.points import Points, as_points, map_blocks
from .coincidence import moved_onto, same_coordinates

# The matrix of component i at P points against component j at Q points is `blocks[i][j]`.
Blocks = list[list[Float[Array, "P Q"]]]
# From n × n blocks or numbers, it takes the one that each pair of points needs.
Pick = Callable[[Any], Float[Array, "P Q"]]


class Covariance(ByName):
    """What the rest of the library asks of any kernel, scalar or cross."""

    stationary: ClassVar[bool] = False
    max_dimension: ClassVar[float] = math.inf  # the most in which it is a valid covariance
    _oscillates: ClassVar[bool] = False
    _jumps: ClassVar[bool] = False  # at distance 0
    # Built-in kernels are known to be valid, and most to have unit variance. Others are checked.
    _trusted: ClassVar[bool] = False
    _unit_variance: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def components(self) -> int:
        """The number n of quantities."""

    @property
    def dimension(self) -> int | None:
        """The dimension of space that the parameters fix, if they do."""
        return None

    @abc.abstractmethod
    def _blocks(self, t: Points, s: Points) -> Blocks: ...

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
        """The same kernel with whatever it computes once already computed."""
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


def jumps(kernel: Covariance) -> bool:
    return any(getattr(part, "_jumps", False) for part in modules_in(kernel))


def is_trusted(kernel: Covariance) -> bool:
    return kernel._trusted


def blocks_of(kernel: Covariance, t: Points, s: Points) -> Blocks:
    return kernel._blocks(t, s)


def matrix_of(kernel: Covariance, t: Points, s: Points) -> Float[Array, "P n Q n"]:
    return jnp.stack([jnp.stack(row, axis=-1) for row in kernel._blocks(t, s)], axis=1)


def entries_of(kernel: Covariance, points: Points, components: Int[Array, " P"]) -> Array:
    """The matrix `(P, P)` of one component at each of the points."""

    def pick(table: Any) -> Array:
        def chosen(options: Any, index: Array) -> Array:
            result = options[0]
            for k in range(1, len(options)):
                result = jnp.where(index == k, options[k], result)
            return result

        return chosen([chosen(row, components) for row in table], components[:, None])

    return kernel._picked(points, points, pick)


def diagonal_of(kernel: Covariance, t: Points) -> Float[Array, "P n n"]:
    def at(offset: Array) -> Array:
        point = Points(t.origin, offset[None])
        return matrix_of(kernel, point, point)[0, :, 0]

    if kernel.stationary:
        return jnp.broadcast_to(at(t.offsets[0]), (len(t), kernel.components, kernel.components))
    return jax.vmap(at)(t.offsets)


def blocked(kernel: Covariance, t: Points, s: Points) -> Blocked:
    """In no built-in kernel does one component lag another, so its mirrored blocks are equal."""
    return Blocked(kernel._blocks(t, s), shared=kernel._trusted and kernel._unit_variance)


def product_with(
    kernel: Covariance, t: Points, s: Points, weights: Float[Array, "n Q m"]
) -> Float[Array, "P n m"]:
    """`Σ_q Cov[X(t), X(s_q)] weights[:, q]`, without ever holding the whole matrix."""
    parts = list(weights)

    def block(t: Points) -> Array:
        matrix = jax.tree.map(lambda x: x.astype(weights.dtype), blocked(kernel, t, s))
        return jnp.stack(matrix.times(parts), axis=1)

    return map_blocks(block, t, len(s) * kernel.components**2)


class _Pointwise(Covariance):
    @abc.abstractmethod
    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]: ...

    def _blocks(self, t: Points, s: Points) -> Blocks:
        pair = (t.seen_from(s), s.offsets) if self.stationary else (t.absolute, s.absolute)
        entries = functools.partial(_entries, self)
        if not jumps(self):
            return jax.vmap(jax.vmap(entries, (None, 0)), (0, None))(*pair)

        def of_pair(t: Array, s: Array, same: Array) -> list[list[Array]]:
            return entries(moved_onto(t, s, same), s)

        of_row = jax.vmap(of_pair, (None, 0, 0))
        return jax.vmap(of_row, (0, None, 0))(*pair, same_coordinates(t, s))

    def _matrix(self, t: Numbers, s: Numbers | None) -> Float[Array, "P n Q n"]:
        s = as_points(t if s is None else s, "s")
        t = as_points(t, "t")
        if t.dimension != s.dimension:
            raise ValueError(f"t has {t.dimension} coordinates per point but s has {s.dimension}.")
        self = with_array_leaves(self)
        check_parameters(self)
        self._check(t.dimension)
        require_matrix(len(t), len(s), self.components)
        return eqx.filter_jit(matrix_of)(prepare(self), t, s)


@eqx.filter_jit  # one program uses a kernel many times, and this traces it once
def _entries(kernel: _Pointwise, t: Array, s: Array) -> list[list[Array]]:
    name = f"{type(kernel).__name__}.evaluate"
    if not kernel._trusted:
        check_indexing(name, kernel._entries, np.ones(t.shape), np.zeros(s.shape))
    with _explaining_tracers(name):
        return kernel._entries(t, s)


@contextlib.contextmanager
def _explaining_tracers(name: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must use jax.numpy, with jnp.where in place of if. It failed with: "
            + str(error).splitlines()[0]
        ) from error


class Kernel(_Pointwise):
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

    def matrix(self, t: Numbers, s: Numbers | None = None) -> Float[Array, "P Q"]:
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
        from .algebra import OnAxes

        return OnAxes(self, axes)

    def __add__(self, other: "Kernel") -> "Kernel":
        from .algebra import added

        if type(other) is int and other == 0:  # where `sum` starts
            return self
        expect("A term of a sum", other, Kernel, "a scalar kernel; for a nugget, add rf.Nugget()")
        return added(self, other)

    def __mul__(self, other: "Kernel | Numbers") -> "Kernel":
        from .algebra import multiplied, scaled

        return multiplied(self, other) if isinstance(other, Kernel) else scaled(self, other)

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


class CrossKernel(_Pointwise):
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
                return len(jax.eval_shape(functools.partial(_entries, self), point, point))
            except (IndexError, TypeError, ValueError) as error:
                failures.append(error)
        raise failures[0]

    def matrix(self, t: Numbers, s: Numbers | None = None) -> Float[Array, "P n Q n"]:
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


def prepare(kernel: Any) -> Any:
    """Tabulate every kernel in a tree, those inside a user's own kernel included."""

    def nested(node: Any) -> bool:
        return isinstance(node, Covariance) and node is not kernel

    kernel = jax.tree.map(lambda x: prepare(x) if nested(x) else x, kernel, is_leaf=nested)
    return kernel._tabulated()


def shared(flag: str, parts: str) -> Any:
    """A property for a composite kernel: true if `flag` is true of all in its attribute `parts`."""

    def get(self: Covariance) -> bool:
        kernels = getattr(self, parts)
        return all(getattr(k, flag) for k in (kernels if type(kernels) is tuple else [kernels]))

    return property(get)
