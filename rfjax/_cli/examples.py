"""The demo's slope, in one soil and in two layers, with simulated boreholes."""

from pathlib import Path
from typing import Any

import numpy as np

from .._domains.box import Box
from .._domains.formats.meshio_reader import import_meshio
from .._domains.mesh import Mesh
from .._domains.point_location import as_mesh
from .._expansions.elementwise import ole
from .._formats.atomic import replacing
from .._formats.models.model import read_model
from .._samplers.sampler import sampler

MODEL = """\
[correlation]
kernel = "matern"
nu = 1.5
length = [10.0, 2.0]
cross = -0.5

[[component]]
name = "cohesion"
distribution = "lognormal"
mean = 10.0
std = 3.0

[[component]]
name = "friction_angle"
distribution = "lognormal"
mean = 30.0
std = 6.0
"""
LAYERS = """\
[[layer]]
region = "clay"
correlation = { kernel = "exponential", scale_of_fluctuation = [20.0, 1.0], cross = -0.5 }
component = [
    { name = "cohesion", distribution = "lognormal", mean = 25.0, std = 7.5 },
    { name = "friction_angle", distribution = "lognormal", mean = 22.0, std = 3.0 },
]

[[layer]]
region = "sand"
correlation = { kernel = "exponential", scale_of_fluctuation = [12.0, 0.8], cross = -0.2 }
component = [
    { name = "cohesion", distribution = "lognormal", mean = 2.0, std = 0.6 },
    { name = "friction_angle", distribution = "lognormal", mean = 35.0, std = 3.5 },
]
"""


def surface(x: Any) -> Any:
    """A 10 m high slope at 1:2, on 5 m of ground."""
    return np.interp(x, [15, 35], [15, 5])


def slope_mesh() -> Mesh:
    block = as_mesh(Box([0, 0], [50, 1]), [50, 16])
    x, share = block.points.T
    return Mesh(np.stack([x, share * surface(x)], axis=1), block.cells)


def sand_top(x: Any) -> Any:
    return np.interp(x, [0, 50], [7, 1.5])


def layered_mesh() -> Mesh:
    """16 rows of cells in the sand, and 24 in the clay above it."""
    block = as_mesh(Box([0, 0], [50, 40]), [100, 40])
    x, row = block.points.T
    in_sand = block.centroids[:, 1] < 16
    y = np.minimum(row / 16, 1) * sand_top(x)
    y += np.maximum(row - 16, 0) / 24 * (surface(x) - sand_top(x))
    regions = {"clay": np.flatnonzero(~in_sand), "sand": np.flatnonzero(in_sand)}
    return Mesh(np.stack([x, y], axis=1), block.cells, regions)


def write_slope(folder: Path) -> None:
    with replacing(folder / "slope.toml") as path:
        path.write_text(MODEL)
    mesh = slope_mesh()
    _write_mesh(folder / "slope.msh", mesh, {"soil": np.arange(len(mesh.centroids))})
    holes = _boreholes((3, 6, 12, 40, 44), 1.0)
    [truth] = np.asarray(ole(read_model(folder / "slope.toml").field, holes).sample(1, holes))
    _write_readings(folder / "boreholes.csv", holes, truth)


def write_layers(folder: Path) -> None:
    with replacing(folder / "layers.toml") as path:
        path.write_text(LAYERS)
    mesh = layered_mesh()
    _write_mesh(folder / "layers.msh", mesh, mesh.regions)
    holes = _boreholes((4, 7, 13, 24, 28, 41), 0.25)
    clay, sand = (
        np.asarray(sampler(layer.field, holes).sample(seed)[0])
        for seed, layer in enumerate(read_model(folder / "layers.toml").layers)
    )
    truth = np.where(holes[:, 1:] < sand_top(holes[:, :1]), sand, clay)
    _write_readings(folder / "layers.csv", holes, truth)


def _boreholes(places: tuple[int, ...], step: float) -> np.ndarray:
    return np.array([(x, y) for x in places for y in np.arange(step / 2, surface(x), step)])


def _write_mesh(target: Path, mesh: Mesh, regions: Any) -> None:
    numbers = np.zeros(len(mesh.centroids), int)
    for k, cells in enumerate(regions.values(), 1):
        numbers[cells] = k
    tags = {"gmsh:physical": [numbers], "gmsh:geometrical": [numbers]}
    names = {name: [k, 2] for k, name in enumerate(regions, 1)}
    written = import_meshio().Mesh(mesh.points, list(mesh.cells), cell_data=tags, field_data=names)
    with replacing(target) as path:
        written.write(path, "gmsh22", binary=False)


def _write_readings(target: Path, holes: np.ndarray, values: np.ndarray) -> None:
    header = "Simulated boreholes\nx,y,cohesion,friction_angle"
    with replacing(target) as path:
        np.savetxt(path, np.hstack([holes, values]), "%.6g", ",", header=header, comments="")
