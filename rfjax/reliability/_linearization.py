"""All the columns of a series system near the origin, without their Jacobian.

One forward derivative gives every column's slope along one direction. Random directions so give
the length of every gradient (Hutchinson 1989). `g` itself, far out along the same directions,
shows whether a column's limit surface is a plane, and where that plane lies.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from .._utils.arrays import epsilon, to_device
from ._design_point_search import Tangent, check_tangent, irregular_vector
from ._limit_state import Indices, LimitState, Margins, Rows, finite

Columns = Float[np.ndarray, " k"]

PROBES = 100  # directions; they give each length to 7%
PROBE_STD = 4.5  # so that a mode with a reliability index of 6 still fails in a tenth of them
ROWS = 10  # the derivatives that are taken at once


class Linearization:
    """The margins next to the origin, and their derivatives there on demand."""

    def __init__(self, limit: LimitState) -> None:
        self.limit = limit
        self.xi = (
            1e-3 * irregular_vector(limit.terms) / limit.terms**0.5
        )  # a symmetric g is flat at 0
        self._rows = np.tile(self.xi, (ROWS, 1))
        margins, self._gradients = limit.linearized(self._rows)
        self.margins: Columns = finite(self._rows[:1], margins[:1])[0]

    def tangents(self, columns: Indices) -> list[Tangent]:
        found: list[Tangent] = []
        for start in range(0, len(columns), ROWS):
            own = columns[start : start + ROWS]
            for column, gradient in zip(own, self._gradients(np.resize(own, ROWS))):
                at = Tangent(self.xi, self.margins[column], gradient, column)
                found.append(check_tangent(at))
        return found

    def slopes(self, directions: Rows) -> Margins:
        """The derivative of every column along each direction. They come in tens."""
        with contextlib.suppress(TypeError, NotImplementedError):
            return self._forward(directions)
        # A custom_vjp has no forward derivative, so take central differences.
        steps = epsilon() ** (1 / 3) * directions
        change = self.limit.unchecked(self.xi + steps) - self.limit.unchecked(self.xi - steps)
        return change / (2 * epsilon() ** (1 / 3))

    def _forward(self, directions: Rows) -> Margins:
        limit = self.limit
        _, push = jax.linearize(lambda xi: jnp.asarray(limit.g(xi)), to_device(self._rows))
        blocks = [push(to_device(block)) for block in np.split(directions, len(directions) // ROWS)]
        limit.calls += ROWS + len(directions)
        return np.concatenate(blocks, dtype=np.float64).reshape(len(directions), -1)


class Survey(NamedTuple):
    """What the probes show of each column.

    A drop is how far the linearized column lies below its value at the origin. A plane column is
    safe up to `safe_drop`, and fails from a little past `failing_drop`.
    """

    betas: Columns  # rough reliability indices, good enough to sort the columns
    plane: Bool[np.ndarray, " k"]
    fails_elsewhere: Bool[np.ndarray, " k"]  # on the side on which its tangent rises
    safe_drop: Columns
    failing_drop: Columns


def survey(origin: Linearization, random: np.random.Generator) -> Survey:
    """Probe all columns along the same random directions."""
    limit = origin.limit
    steps = PROBE_STD * random.standard_normal((PROBES, limit.terms))
    drops = -origin.slopes(steps / PROBE_STD) * PROBE_STD
    drops = np.vstack([drops, -drops])  # the opposite probes take no derivative
    margins = limit.unchecked(origin.xi + np.vstack([steps, -steps]))
    lengths = np.sqrt(np.mean(drops**2, axis=0)) / PROBE_STD
    if limit.terms <= PROBES:  # then the exact lengths cost no more
        axes = np.eye(ROWS * -(-limit.terms // ROWS), limit.terms)
        lengths = np.linalg.norm(origin.slopes(axes), axis=0)
    failing_share = np.mean(margins <= 0, axis=0)
    fails_elsewhere = np.any((margins <= 0) & (drops <= 0), axis=0)

    order = np.argsort(drops, axis=0)
    drops = np.take_along_axis(drops, order, axis=0)
    margins = np.take_along_axis(margins, order, axis=0)
    with np.errstate(all="ignore"):
        plane = _falls_steadily(margins, origin.margins) & (margins[0] > 0)
        plane &= np.isfinite(lengths) & ((lengths > 0) | (np.ptp(margins, axis=0) == 0))
        safe_drop, failing_drop = _roots(drops, margins)
        betas = np.where(plane, failing_drop, origin.margins) / lengths
    betas = np.where(np.isnan(betas), np.inf, betas)
    # A curved column may fail far sooner than its tangent says. This count is rougher.
    counted = -PROBE_STD * ndtri(failing_share)
    betas = np.where(~plane & (counted < 0.7 * betas), counted, betas)
    return Survey(betas, plane, fails_elsewhere, safe_drop, failing_drop)


def _falls_steadily(margins: Margins, at_origin: Columns) -> Bool[np.ndarray, " k"]:
    """Whether each column decreases with its tangent's drop, up to round-off."""
    rise = margins - np.minimum.accumulate(margins, axis=0)
    return (rise <= 1e-3 * (np.abs(margins) + np.abs(at_origin))).all(axis=0)


def _roots(drops: Margins, margins: Margins) -> tuple[Columns, Columns]:
    """The last safe drop of each column, and a drop at or a little before its root.

    The second is the least root of three secants: across the limit surface, and on either side of
    it. However the column bends or levels off, one of them is not too late.
    """
    columns = np.arange(margins.shape[1])
    failing = margins <= 0
    last_safe = np.where(failing.any(axis=0), failing.argmax(axis=0), len(drops)) - 1
    safe = drops[last_safe, columns]
    roots = []
    for shift in (-1, 0, 1):
        first = np.clip(last_safe + shift, 0, len(drops) - 2)
        start = drops[first, columns]
        decrease = margins[first, columns] - margins[first + 1, columns]
        root = start + margins[first, columns] / decrease * (drops[first + 1, columns] - start)
        level = np.where(failing[first, columns], -np.inf, np.inf)
        roots.append(np.where(decrease > 0, root, level))
    return safe, np.where(failing.any(axis=0), np.maximum(np.min(roots, axis=0), safe), safe)
