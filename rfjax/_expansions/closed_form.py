"""The closed-form Karhunen-Loève expansion of the exponential kernel on an interval."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian.kriging.shape_functions import Shapes
from .._model.kernels.covariance import Covariance
from .._model.kernels.grid_structure import kernel_factors
from .._model.kernels.scalar import Exponential
from .._numerics.eigen.leading_modes import SPARE
from .._numerics.eigen.sign_convention import chirps
from .._numerics.linalg.arithmetic import dot
from .._numerics.special.roots import solve_increasing
from .._utils.compiling import jit
from .._utils.points import Points
from .spectrum import SolvedModes, Spectrum, kronecker_spectrum


class Sines(Shapes):
    """`amplitude · sin(ωx + arctan ωℓ)` on the interval, decaying with the kernel outside it."""

    ends: Points
    length: Float[Array, ""]
    frequencies: Float[Array, " k"]
    mixing: Float[Array, "k m"]

    def __call__(self, points: Points) -> Float[Array, "P 1 m"]:
        start, end = self.ends.offsets[:, 0]
        x = points.relative_to(self.ends)
        inside = jnp.where(x < start, start, jnp.where(x > end, end, x))
        phase = self.frequencies * (inside - start) + jnp.arctan(self.frequencies * self.length)
        outside = jnp.where(x < start, inside - x, x - inside)
        return dot(jnp.sin(phase) * jnp.exp(-outside / self.length), self.mixing)[:, None]

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        return Sines(self.ends, self.length, self.frequencies, dot(self.mixing, matrix))

    @property
    def width(self) -> int:
        return len(self.frequencies)

    def anchors(self, fractions: Float[Array, " K"]) -> Points:
        start, end = self.ends.offsets
        return Points(self.ends.origin, start + fractions[:, None] * (end - start))


@jit
def interval_modes(length: Array, ends: Points, count: int, axis: int) -> SolvedModes:
    """The first `count` eigenpairs on one axis. Each interval of π holds one root for ω · size."""
    size = ends.offsets[1, 0] - ends.offsets[0, 0]
    k = jnp.arange(count) * jnp.pi
    angle = solve_increasing(lambda x: x - k - 2 * jnp.arctan2(size / length, x), k, k + jnp.pi)
    frequencies = angle / size
    values = 2 * length / (1 + (frequencies * length) ** 2)
    shapes = Sines(ends, length, frequencies, jnp.diag(jnp.sqrt(2 * values / (size + values))))
    overlaps = chirps(jnp.sqrt(k) % 1, axis)
    return SolvedModes(values, shapes, overlaps, jnp.array(True), size, 0 * size, axis, "exact")


def exponential_lengths(axes: list[Covariance], dimension: int) -> list[Float[Array, ""]]:
    """The length of the kernel on each axis, if they all have the closed form."""
    lengths = [x.length.reshape(()) for x in axes if isinstance(x, Exponential) and not x.dimension]
    if len(lengths) != dimension:
        raise ValueError(
            "A closed form exists only for Exponential on an interval, an AxisProduct of them on a "
            "box, and Separable over either; the Nataf correction breaks it. Use a quadrature rule."
        )
    return lengths


def exact_spectrum(kernel: Covariance, corners: Points, terms: int) -> Spectrum:
    """The leading modes on the box with these two corners."""
    kernel, cross, axes = kernel_factors(kernel, corners.dimension)
    lengths = exponential_lengths(axes or [kernel], corners.dimension)
    solved = [interval_modes(x, corners.axis(k), terms + SPARE, k) for k, x in enumerate(lengths)]
    return kronecker_spectrum(solved, cross, terms)
