"""From solved eigenproblems to ordered modes whose signs and tied bases are fixed."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._gaussian.kriging.shape_functions import Shapes
from .._numerics.eigen.leading_modes import SPARE, matrix_modes
from .._numerics.eigen.sign_convention import index_probes
from .._numerics.eigen.ties import clusters, derivative_errors, fix_basis, significant
from .._numerics.linalg.arithmetic import dot, safe_divide, safe_sqrt
from .._utils.arrays import as_leaf, backend, to_device, to_indices
from .._utils.compiling import jit
from .._utils.modules import replace
from .._utils.points import Points
from .report import Report


class SolvedModes(NamedTuple):
    """The modes of one eigenproblem, on one axis or on all."""

    values: Float[Array, " k"]
    shapes: Shapes
    overlaps: Float[Array, "k probes"]
    converged: Bool[Array, ""]
    trace: Float[Array, ""]
    negative: Float[Array, ""]
    axis: int | None
    solver: str


class Spectrum(NamedTuple):
    """The modes that an expansion keeps."""

    values: Float[Array, " m"]
    shapes: Shapes
    report: Report  # the method fills in its name and its nodes
    projection: Shapes | None = None  # c(t) = Cov[Z(t), ξ], unless the shapes equal it


def _cut(
    values: Array,
    overlaps: Array,
    nonzero: Any,
    terms: int,
    factors: list[SolvedModes],
    used: Any,
    n: int,
) -> tuple[Array, Array, Report]:
    """The kept eigenvalues, the matrix from the solved modes to the kept ones, and the report.

    `used` is how many of each factor's modes the kept ones are made of.
    """
    totals = [(each.converged, each.trace, each.negative) for each in factors]
    errors = [derivative_errors(each.values, count) for each, count in zip(factors, used)]
    xp, _, values, overlaps, totals, errors = backend(values, overlaps, totals, errors)
    converged, traces, negatives = totals.T
    label = clusters(values)
    report = Report(
        method="",
        solver="+".join(dict.fromkeys(factor.solver for factor in factors)),
        nodes=0,
        converged=as_leaf(converged.all()),
        rank=to_indices(nonzero[:terms].sum()),
        splits_tie=as_leaf(xp.any(label[terms:] == label[terms - 1])),
        captured=to_device(safe_divide(values[:terms].sum(), n * traces.prod())),
        negative=to_device(abs(safe_divide(negatives, traces).sum())),
        gradient_error=to_device(errors.max(axis=0)),
    )
    # Under a transformation nothing can be raised, so modes that did not converge are NaN.
    kept = nonzero[:terms] * xp.where(converged.all(), 1, np.nan)
    mixing = fix_basis(values, overlaps)[:, :terms] * kept
    return to_device(values[:terms] * kept), to_device(mixing), report


@jit
def combined(shapes: Any, matrix: Float[Array, "m k"]) -> Any:
    return None if shapes is None else shapes.combine(matrix)


def single_spectrum(factor: SolvedModes, terms: int) -> Spectrum:
    """The first `terms` modes of one eigenproblem."""
    nonzero = significant(backend(factor.values)[2])
    values, mixing, report = _cut(
        factor.values, factor.overlaps, nonzero, terms, [factor], [terms], 1
    )
    return Spectrum(values, combined(factor.shapes, mixing), report)


class ProductShapes(Shapes):
    """Mode j is `loadings[:, j] · Π_f factors[f][indices[f, j]]`; `mixing` then combines them."""

    factors: tuple[Shapes, ...]
    axes: tuple[int | None, ...] = eqx.field(static=True)
    indices: Int[Array, "F M"]
    loadings: Float[Array, "n M"]
    mixing: Float[Array, "M m"]

    def __call__(self, points: Points) -> Float[Array, "P n m"]:
        product = math.prod(
            factor(points if axis is None else points.axis(axis))[:, 0, index]
            for factor, axis, index in zip(self.factors, self.axes, self.indices)
        )
        matrix = self.loadings.T[:, :, None] * self.mixing[:, None]
        return dot(product, matrix.reshape(len(matrix), -1)).reshape(-1, *matrix.shape[1:])

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        mixing = dot(self.mixing, matrix)
        return ProductShapes(self.factors, self.axes, self.indices, self.loadings, mixing)

    @property
    def width(self) -> int:
        return sum(factor.width for factor in self.factors) + self.loadings.size

    def anchors(self, fractions: Float[Array, " K"]) -> Points:
        # Each axis runs through its nodes at its own rate, so that together they fill the box.
        parts = [each.anchors(fractions * 19**k % 1) for k, each in enumerate(self.factors)]
        return jax.tree.map(lambda *axes: jnp.concatenate(axes, axis=-1), *parts)


def kronecker_spectrum(
    factors: list[SolvedModes], cross: Float[Array, "n n"] | None, terms: int
) -> Spectrum:
    """The leading modes of the Kronecker product of the factors and a cross-correlation."""
    values: Any
    if cross is None:
        values = np.ones(1)
        loadings = np.ones((1, 1))
        negative = to_device(0)
    else:
        values, whitening, _, negative = matrix_modes(cross)
        loadings = dot(backend(cross)[2], whitening)
    overlaps = dot(safe_divide(loadings, safe_sqrt(values)).T, index_probes(len(loadings)))
    indices = np.arange(len(values))[None]
    of_cross = values
    # Take in one factor at a time, and keep only the largest products.
    for factor in factors:
        xp, _, values, overlaps, loadings, own, own_overlaps = backend(
            values, overlaps, loadings, factor.values, factor.overlaps
        )
        products = xp.outer(values, own).ravel()
        order = xp.argsort(-products)[: terms + SPARE]
        earlier, latest = xp.divmod(order, len(own))
        values = products[order]
        overlaps = overlaps[earlier] * own_overlaps[latest]
        indices = xp.vstack([xp.asarray(indices)[:, earlier], latest])
    # A small eigenvalue of the cross-correlation is exact, and takes no mode down to round-off.
    nonzero = significant(safe_divide(values, xp.asarray(of_cross)[indices[0]]))
    used = 1 + indices[1:, :terms].max(axis=1)
    values, mixing, report = _cut(values, overlaps, nonzero, terms, factors, used, len(loadings))
    shapes = ProductShapes(
        tuple(factor.shapes for factor in factors),
        tuple(factor.axis for factor in factors),
        to_indices(indices[1:]),
        to_device(loadings[:, indices[0]]),
        mixing,
    )
    _, _, spatial, negative = backend(report.negative, negative)
    negative = to_device(spatial - negative / len(loadings))
    solver = f"kronecker({report.solver})"
    return Spectrum(values, shapes, replace(report, solver=solver, negative=negative))
