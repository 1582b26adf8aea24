"""When eigenvalues count as tied or as zero, and how their eigenvectors are made unique."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._utils.arrays import backend, epsilon, module_of, stop_gradient
from ..linalg.arithmetic import dot

# Modes that are returned past the cut, so that a cluster across the cut is seen whole. It covers
# the largest cluster of one component on a cube, which has 6.
SPARE = 8


def round_off(values: Float[Array, " k"]) -> Float[Array, ""]:
    """The noise in the computed eigenvalues of a matrix whose largest one is `values[0]`."""
    return 8 * epsilon() * abs(values[0])


def significant(values: Float[Array, " k"]) -> Bool[Array, " k"]:
    """Which eigenvalues are above round-off."""
    return values > round_off(values)


def clusters(values: Float[Array, " k"]) -> Shaped[Array, " k"]:
    """The number of each eigenvalue's cluster, for descending values. Tied ones share a number."""
    gaps = values[:-1] - values[1:]
    apart = gaps > epsilon() ** 0.5 * values[:-1] + round_off(values) / 2
    starts = apart | ~significant(values)[1:]
    if module_of(values) is np:
        return np.cumsum(np.append(False, starts))  # type: ignore[return-value]
    # As a product, which compiles into fewer loops than a cumulative sum does.
    return dot(jnp.tri(len(values), len(starts), -1), starts.astype(float))


def derivative_errors(values: Float[Array, " k"], kept: Int[Array, ""] | int) -> Float[Array, " 2"]:
    """About what share of a derivative is round-off: of a sample, and of a covariance at points.

    Two neighbouring modes turn into each other at the rate `λ / gap`, and round-off changes that
    by its share of the gap. A sample sees all such pairs, and a covariance only that at the cut. A
    gap at round-off is a true tie, whose modes do not turn, unless the eigenvalues there are so
    dense that one in a hundred would be as close by chance.
    """
    xp, _, values, last = backend(stop_gradient(values), kept)
    sizes = values / xp.where(values[0] > 0, values[0], 1)
    counts = np.arange(1, len(values))
    noise = round_off(xp.ones(1)) / 2
    gaps = xp.maximum(sizes[:-1] - sizes[1:], noise)
    turns = (gaps > noise) | (sizes[1:] < 100 * noise * counts)
    rates = turns * (counts <= last) * sizes[1:] / gaps
    shares = xp.where(xp.diff(clusters(values)) == 0, 1, epsilon() / gaps)
    squares = sizes[1:] * rates**2
    # Beside the pair at the cut, a covariance has a part from each of the kept modes.
    at_cut = (counts == last) * shares * rates / (rates + counts)
    of_sample, whole, of_covariance = xp.stack([squares * shares**2, squares, at_cut]).sum(axis=1)
    return xp.stack([xp.sqrt(of_sample / (whole + 1)), of_covariance])


def residual_bound(values: Float[Array, " k"]) -> Float[Array, " k"]:
    """The residual at which a Ritz pair passes. Its value is then right to about the square."""
    return max(2e-6, 1e3 * epsilon()) * jnp.abs(values) + round_off(values)


def fix_basis(values: Float[Array, " k"], overlaps: Float[Array, "k p"]) -> Float[Array, "k k"]:
    """The rotation that fixes each sign, and the basis inside each tied cluster.

    `overlaps` holds the products of the eigenvectors with fixed generic probes. After the rotation,
    the i-th vector of a cluster is orthogonal to probes 0 to i − 1 and points along probe i, which
    depends on the eigenspace alone and not on the solver or on round-off.
    """
    xp, _, values, overlaps = backend(values, overlaps)
    if xp is jnp:
        values, overlaps = jax.lax.stop_gradient((values, overlaps))
    label = clusters(values)
    if xp is np and label[-1] == len(label) - 1:  # no ties
        return xp.diag(xp.where(overlaps[:, 0] < 0, -1.0, 1.0))
    position = xp.arange(len(label)) - xp.sum(label[:, None] > label, axis=1)
    probed = xp.where(label[:, None] == label, overlaps[:, position % overlaps.shape[1]], 0)
    q, _ = xp.linalg.qr(probed)
    return q * xp.where(xp.sum(q * probed, axis=0) < 0, -1, 1)
