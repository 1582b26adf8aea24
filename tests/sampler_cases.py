"""A sampler of each kind, on regular points, whose many equal distances are the hard case.

It also has an accelerator's sizes for the CPU, and needs only the core's dependencies.
"""

import contextlib
import types

import jax
import numpy as np
import pytest

import rfjax as rf
from rfjax._utils import backend

SITE = rf.Box([0, 0], [60, 20])


@contextlib.contextmanager
def accelerators_sizes(memory=16e9):
    """The default device is part of JAX's cache keys, so the two kinds of program stay apart."""
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.setattr(backend, "current_device", lambda: card)
        yield


def rough(length=(8.0, 2.0)):
    return rf.Exponential(list(length))


def soil(kernel=None, **options):
    marginals = [rf.Lognormal(10, 3), rf.Lognormal(30, 6)]
    return rf.RandomField(rf.Separable(kernel or rough(), -0.5), marginals=marginals, **options)


def slope(counts):
    """The points of a grid that lie under a slope, and so are no grid."""
    points = SITE.grid(counts)
    return points[points[:, 1] < 25.01 - points[:, 0] / 4]


def mesh(across, up, corner=(0, 0)):
    """Square cells in two layers."""
    index = np.arange((across + 1) * (up + 1)).reshape(across + 1, up + 1)
    cells = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1)
    is_low = np.arange(across * up) % up < up // 2
    regions = {"sand": np.flatnonzero(is_low), "clay": np.flatnonzero(~is_low)}
    points = rf.Box([0, 0], [across, up]).grid([across + 1, up + 1]) + corner
    return rf.Mesh(points, {"quad": cells.reshape(-1, 4)}, regions)


def soundings(holes, depths, noise=0.5, **options):
    points = rf.Box([5, 1], [55, 19]).grid([holes, depths])
    waves = np.sin(points @ [[0.1, 0.2], [0.9, 0.6]])
    return rf.Observations(points, [10, 30] * np.exp(0.2 * waves), noise, **options)


def many_data():
    data = soundings(20, 320)
    field = rf.RandomField(rough(), mean=10, std=2)
    return rf.sampler(
        field.condition(rf.Observations(data.points, data.values[:, 0], 0.5)), slope(20)
    )


def alike_components():
    kernel = rf.Separable(rough((2, 0.5)), 0.3 + 0.7 * np.eye(3))
    field = rf.RandomField(kernel, marginals=[rf.Lognormal(10, 1)] * 3)
    return rf.sampler(field, slope(62))


# The start of each name is in the method that the sampler reports.
SAMPLERS = {
    "cholesky, on a line": lambda: rf.sampler(
        rf.RandomField(rf.Exponential(2.0)), np.linspace(0, 10, 50)
    ),
    "cholesky, with data": lambda: rf.sampler(soil().condition(soundings(3, 6)), slope(15)),
    "cholesky, with data at its points": lambda: rf.sampler(
        rf.RandomField(rf.Exponential(2.0)).condition(rf.Observations([0.3, 0.7, 2.2], [1, 0, 2])),
        np.linspace(0, 3, 31),
    ),
    "cholesky, in layers on a map": lambda: rf.sampler(
        {"sand": soil(), "clay": soil(rough((3, 3)))}, mesh(12, 8, (512_345.6, 5_812_345.7))
    ),
    "cholesky, of cell averages": lambda: rf.sampler(
        rf.RandomField(rf.Exponential(2.0)), mesh(5, 4), averages=True
    ),
    "cholesky, with leading variables": lambda: rf.sampler(soil(), slope(12), leading=4),
    "sparse, kriged from neighbours": many_data,
    "sparse, with alike components": alike_components,
    "per-axis": lambda: rf.sampler(
        rf.RandomField(rf.AxisProduct([rf.Exponential(8), rf.Exponential(1)])), SITE.grid([40, 30])
    ),
    "circulant, with two components": lambda: rf.sampler(soil(), SITE.grid([70, 45])),
    "circulant, in 3-D": lambda: rf.sampler(
        rf.RandomField(rf.Exponential([0.2, 0.1, 0.05])),
        rf.Box([0] * 3, [1] * 3).grid([18, 15, 13]),
    ),
    "circulant, on a fine grid": lambda: rf.sampler(
        rf.RandomField(rf.Exponential(5.0)), rf.Box([0, 0], [20, 20]).grid(400)
    ),
    "sparse": lambda: rf.sampler(rf.RandomField(rf.Exponential(3.0)), slope([120, 41])),
    "sparse, rotated and with two components": lambda: rf.sampler(
        rf.RandomField(rf.MultivariateExponential([4, 2], 0.5, anisotropy=[3, 1], angles=0.4)),
        slope([90, 60]),
    ),
    "sparse, with a nugget": lambda: rf.sampler(
        rf.RandomField(0.8 * rough() + 0.2 * rf.Nugget()), slope([120, 41])
    ),
    "sum": lambda: rf.sampler(
        rf.RandomField(0.98 * rf.Exponential(0.4) + 0.02 * rf.Exponential(40.0)), slope([150, 81])
    ),
}


def fields_of(name, count=3):
    """Its fields for a fixed ξ, each component in units of its own std."""
    sampler = SAMPLERS[name]()
    assert name.split(",")[0] in sampler.report.method
    fields = np.asarray(sampler(np.random.default_rng(0).standard_normal((count, sampler.terms))))
    return fields / fields.std(axis=(0, 1))
