"""`rfjax demo`."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from .._domains.box import Box
from .._domains.cells import as_mesh
from .._domains.formats.foreign import import_meshio
from .._domains.mesh import Mesh
from .._expansions.elementwise import ole
from .._expansions.expansion import Expansion
from .._io.atomic import replacing
from .._io.model import read_model
from .display import print_choice, print_table
from .site import Site

COUNT = 1000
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

[discretization]
tolerance = 0.05
"""


def surface(x: Any) -> Any:
    """A 10 m high slope at 1:2, on 5 m of ground."""
    return np.interp(x, [15, 35], [15, 5])


def slope_mesh() -> Mesh:
    block = as_mesh(Box([0, 0], [50, 1]), [50, 16])
    x, share = block.points.T
    return Mesh(np.stack([x, share * surface(x)], axis=1), block.cells)


def run(arguments: argparse.Namespace) -> None:
    started, folder = time.perf_counter(), arguments.out
    if folder and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} already exists and would be overwritten. Name a new folder.")
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "slope.toml")).write_text(MODEL)
        site = Site(read_model(path), slope_mesh())
    print("Cohesion (kPa) and friction angle (degrees) in a slope: lognormal, correlation -0.5.")
    print_choice(site, choice := site.choice())
    expansion = choice.result
    assert isinstance(expansion, Expansion)

    values = np.asarray(expansion.sample(0, site.domain.centroids, COUNT)).reshape(-1, 2)
    asked = site.model.document["component"]
    rows = [(a["name"], a["mean"], x.mean(), a["std"], x.std()) for a, x in zip(asked, values.T)]
    print(f"{COUNT:,} samples, with correlation {np.corrcoef(values.T)[0, 1]:.3f}:")
    print_table(("component", "mean asked", "sampled", "std asked", "sampled"), rows)
    print(f"time: {time.perf_counter() - started:.1f} s, most of it compiling")
    if folder:
        _write_inputs(folder, site)
        print(f"wrote slope.toml, slope.msh and boreholes.csv (simulated) to {folder}")


def _write_inputs(folder: Path, site: Site) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / "slope.toml") as path:
        path.write_text(MODEL.partition("\n[discretization]")[0])  # leave the choice to rfjax
    with replacing(folder / "slope.msh") as path:
        cells = list(site.domain.cells)
        tags = {
            f"gmsh:{kind}": [np.ones(len(cells[0][1]), int)] for kind in ("physical", "geometrical")
        }
        mesh = import_meshio().Mesh(
            site.domain.points, cells, cell_data=tags, field_data={"soil": [1, 2]}
        )
        mesh.write(path, "gmsh22", binary=False)
    holes = np.array([(x, y) for x in (3, 6, 12, 40, 44) for y in np.arange(0.5, surface(x), 1)])
    [truth] = np.asarray(ole(site.model.field, holes).sample(1, holes))
    with replacing(folder / "boreholes.csv") as path:
        header = "Simulated boreholes\nx,y,cohesion,friction_angle"
        np.savetxt(path, np.hstack([holes, truth]), "%.6g", ",", header=header, comments="")
