"""The undrained slope of Cho (2010): 5 m high at 2:1, on a firm base 5 m below its toe."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import rfjax as rf

BOX, COUNTS, UNIT_WEIGHT = rf.Box([0, 0], [30, 10]), (60, 40), 20.0
CELLS = BOX.quadrature(COUNTS, "midpoint").points  # also above the ground, where none is used


def ground(x: np.ndarray) -> np.ndarray:
    return np.interp(x, [10, 20], [10, 5])


def soil(vertical_length: float | Array = 2.0) -> rf.RandomField:
    kernel = rf.AxisProduct([rf.Exponential(20.0), rf.Exponential(vertical_length)])
    return rf.RandomField(
        kernel, marginals=rf.Lognormal(23, 6.9), names=["cohesion"], gaussian_kernel=True
    )


def slip_circles() -> Float[np.ndarray, "circles cells"]:
    """Each circle's factor of safety is its row times the cells' cohesions."""
    angles, rows = np.pi * ((np.arange(2000) + 0.5) / 2000 - 0.5), []
    centres = np.arange(11, 19.1, 1), np.arange(10.5, 22.1, 1)
    for across, up, bottom in itertools.product(*centres, np.arange(0, 7.1, 0.25)):
        radius = up - bottom
        x, y = across + radius * np.sin(angles), up - radius * np.cos(angles)
        cut = y < ground(x)
        if not cut.any() or x[cut].min() < 0 or x[cut].max() > 30:
            continue
        x, y, arc = x[cut], y[cut], radius * np.pi / len(angles)
        slices = UNIT_WEIGHT * (ground(x) - y) * arc * np.cos(angles[cut])
        if (moment := slices @ (across - x)) > 0:
            cells = np.ravel_multi_index(np.array([x / 0.5, y / 0.25], int), COUNTS)
            rows.append(np.bincount(cells, minlength=len(CELLS)) * arc * radius / moment)
    return np.array(rows)


@jax.jit
def safety(circles: Array, cohesion: Float[Array, "S cells 1"]) -> Float[Array, "S circles"]:
    """The factor of safety of each circle: one column for each way to fail."""
    return jnp.matmul(cohesion[..., 0], circles.T, precision="highest")
