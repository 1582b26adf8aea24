"""`rfjax demo`."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from .._formats.atomic import prepare
from .._formats.models.model import read_model
from .._samplers.expansion_as_sampler import as_sampler
from .._site.site import Site
from .display import print_table, summary
from .examples import MODEL, slope_mesh, write_layers, write_slope

COUNT = 1000


def run(arguments: argparse.Namespace) -> None:
    started = time.perf_counter()
    folder = arguments.out
    if folder and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} already exists and would be overwritten. Name a new folder.")
    if folder:
        prepare([folder / "slope.toml"])
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "slope.toml")).write_text(MODEL)
        site = Site(read_model(path), slope_mesh())
    print("Cohesion (kPa) and friction angle (degrees) in a slope: lognormal, correlation -0.5.")
    choice = site.choice()
    print(summary(site, choice, arguments.verbose))
    sampler = as_sampler(choice.result, site.domain, None, None)
    values = np.asarray(sampler.sample(0, COUNT)).reshape(-1, 2)
    asked = site.model.document["component"]
    rows = [(a["name"], a["mean"], x.mean(), a["std"], x.std()) for a, x in zip(asked, values.T)]
    print(f"{COUNT:,} samples, with correlation {np.corrcoef(values.T)[0, 1]:.3f}:")
    print_table(("component", "mean asked", "sampled", "std asked", "sampled"), rows)
    print(f"time: {time.perf_counter() - started:.1f} s, most of it compiling")
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        write_slope(folder)
        print(f"wrote slope.toml, slope.msh and boreholes.csv (simulated) to {folder}")
        write_layers(folder)
        print("and the slope in two layers: layers.toml, layers.msh and layers.csv (simulated)")
