"""The workloads. Each takes whether to be small, and returns its work on the default device."""

import functools
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rfjax as rf
from rfjax._cli.examples import write_layers
from rfjax._utils.arrays import float_dtype
from rfjax._utils.compiling import options_for

from . import peers
from .measure import Call, Case, Peer, Work, alike, same

SITE = np.array([60.0, 20.0])
# What the commands need beyond the core.
FOR_FILES = ("chardet", "meshio", "platformdirs", "rich", "tomlkit")
_SCRATCH = tempfile.TemporaryDirectory()


def _cloud(count: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).random((count, 2)) * SITE


def _lengths(number: int) -> np.ndarray:
    return np.array([10.0, 5.0]) * (1 + number / 1000)


def _peaks(source: Any, count: int, device: Any = None) -> Call:
    return lambda seed: source.map(lambda fields: fields.max(axis=1), seed, count, device=device)


def _sampling(source: Any, count: int, on_cpu: int, **others: Any) -> Work:
    """The CPU draws the first few of the same samples."""

    def moved() -> Call:
        cpu = jax.devices("cpu")[0]
        return _peaks(jax.device_put(source, cpu), on_cpu, cpu)

    return Work(_peaks(source, count), moved, on_cpu / count, **others)


def expansion(small: bool) -> Work:
    count, points, terms = (2000, 5000, 50) if small else (100_000, 100_000, 200)
    means, stds = np.array([10.0, 30.0]), np.array([3.0, 6.0])
    kernel = rf.Separable(rf.Exponential([30, 8]), -0.5)
    field = rf.RandomField(kernel, marginals=list(map(rf.Lognormal, means, stds)))
    bound = rf.eole(field, _cloud(5 * terms, 1), terms).at(_cloud(points))
    theirs = functools.partial(peers.torch_expansion, bound.basis(), means, stds, count)
    peer = Peer("PyTorch", "torch", theirs, alike)
    return _sampling(
        bound, count, count // 200, peers=[peer], operations=4 * count * points * terms
    )


def raster(dimension: int, small: bool) -> Work:
    counts = [{2: 256, 3: 40}[dimension] if small else {2: 4096, 3: 256}[dimension]] * dimension
    count, length = 200, 0.02
    points = rf.Box([0] * dimension, [1] * dimension).grid(counts)
    sampler = rf.sampler(rf.RandomField(rf.Exponential(length)), points)
    periods = sampler._linear.factor.periods
    peer = Peer("CuPy", "cupy", lambda: peers.cupy_raster(counts, periods, length, count), alike)
    # The noise is written, each axis' transform reads and writes it, and the field is read.
    numbers = count * math.prod(periods) * (2 + 2 * dimension)
    return _sampling(sampler, count, 2, peers=[peer], numbers=numbers)


@functools.cache
def _site(small: bool, precision: str) -> tuple[rf.Sampler, np.ndarray, int]:
    """The sampler, the points in units of the lengths, and the number of neighbours."""
    points, lengths = _cloud(10_000 if small else 1_000_000), np.array([10, 0.5])
    sampler = rf.sampler(rf.RandomField(rf.Exponential(lengths)), points)
    return sampler, points / lengths, int(re.findall(r"(\d+) neighbours", sampler.report.method)[0])


def site_set_up(small: bool) -> Work:
    """A first call, compiling included. Both sides are checked by their fields, in `site`."""

    def call(_: int) -> np.ndarray:
        return np.asarray(_site(small, "float32")[0].report.covariance_error)

    def graph(_: int) -> Any:
        return peers.graphgp_graph(*_site(small, "float32")[1:])

    name = "graphgp" + ", CUDA" * peers.has_graphgp_cuda()
    peer = Peer(name, "graphgp", lambda: graph, lambda *_: "has no answer")
    return Work(call, None, peers=[peer], repeated=False)


def site(small: bool) -> Work:
    precision, count = float_dtype().name, 100 if small else 1000
    sampler, places, neighbours = _site(small, precision)
    fields = functools.partial(peers.graphgp_fields, places, neighbours)
    others = []
    if small or precision == "float32":  # It takes 47 GB then, and float64 does not fit.
        others.append(Peer("graphgp", "graphgp", lambda: fields(count, cuda=False), alike))
    if peers.has_graphgp_cuda():
        cuda = functools.partial(fields, count // 50, cuda=True)
        others.append(Peer("graphgp, CUDA", "graphgp", cuda, alike, 1 / 50))
    # The noise is written and read, and so is the field.
    return _sampling(sampler, count, 32, peers=others, numbers=4 * count * len(places))


def _compiled(loss: Callable[[jax.Array], jax.Array]) -> Call:
    """The value and its gradient in two lengths, compiled with the options of the manual."""
    program = jax.jit(jax.value_and_grad(loss), compiler_options=dict(options_for(math.inf)))
    program = program.lower(_lengths(0)).compile()
    return lambda number: np.hstack(program(_lengths(number)))


def _with_gradient(loss: Callable[[jax.Array], jax.Array], **others: Any) -> Work:
    return Work(_compiled(loss), lambda: _compiled(loss), warm_up_cpu=False, **others)


def calibration(small: bool) -> Work:
    count, terms, rho = (600, 20, 0.7) if small else (5000, 200, 0.7)
    nodes, points = _cloud(count), _cloud(4 * count // 5, 1)

    def error(lengths: jax.Array) -> jax.Array:
        field = rf.RandomField(rf.MultivariateExponential(lengths, rho))
        return rf.mean_error(rf.eole(field, nodes, terms), points).trace()

    def agree(ours: np.ndarray, theirs: np.ndarray) -> str:
        """Autograd divides by the gaps between all eigenvalues, and float32 has some of 0."""
        finite = np.isfinite(theirs)
        return same(ours[finite], theirs[finite]) + ("" if finite.all() else ", its gradient NaN")

    theirs = functools.partial(peers.torch_calibration, nodes, points, _lengths, rho, terms)
    # A Krylov space of three vectors for each mode, and as many products for the gradient.
    operations = 2 * (2 * count) ** 2 * 6 * terms
    return _with_gradient(
        error, peers=[Peer("PyTorch", "torch", theirs, agree)], operations=operations
    )


def likelihood(count: int, neighbours: int | None, small: bool) -> Work:
    count = count // 20 if small else count
    points, noise = _cloud(count), 0.3
    values = np.sin(points @ [0.3, 1.1]) + noise * np.random.default_rng(1).normal(size=count)

    def density(lengths: jax.Array, rows: int = count) -> jax.Array:
        data = rf.Observations(points[:rows], values[:rows], noise)
        field = rf.RandomField(rf.Exponential(lengths))
        return rf.log_likelihood(field, data, neighbours=neighbours)

    if neighbours:  # The cost is linear, so the CPU takes a tenth of the values.
        tenth = functools.partial(_compiled, functools.partial(density, rows=count // 10))
        # Each small matrix is written and read, and so is its derivative.
        numbers = 4 * count * (neighbours + 1) ** 2
        options = {"numbers": numbers, "warm_up_cpu": False, "part": lambda: tenth()(0)}
        return Work(_compiled(density), tenth, 0.1, **options)
    theirs = functools.partial(peers.gpytorch_likelihood, points, values, noise, _lengths)
    peer = Peer("GPyTorch", "gpytorch", theirs, functools.partial(same, tolerance=1e-2))
    return _with_gradient(density, peers=[peer], operations=count**3)  # a factor and an inverse


def _command(text: str, device: str) -> None:
    """One of the README's commands, as a whole process with an empty cache."""
    command = [sys.executable, "-m", "rfjax", *text.split(), "--no-cache"]
    root = str(Path(rf.__file__).parents[1])
    paths = os.pathsep.join([root, *filter(None, [os.environ.get("PYTHONPATH")])])
    done = subprocess.run(
        [*command, "--device", device],
        cwd=_SCRATCH.name,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert not done.returncode, done.stderr.splitlines()[-1]


def _on_both(run: Callable[[str], np.ndarray]) -> Work:
    def on(device: str) -> Call:
        return lambda _: run(device)

    return Work(on(jax.default_backend()), lambda: on("cpu"), warm_up_cpu=False, repeated=False)


def fit(small: bool) -> Work:
    def run(device: str) -> np.ndarray:
        files = "site/layers.csv --model site/layers.toml --mesh site/layers.msh"
        _command(f"fit {files} --out soil.toml", device)
        fields = rf.read_field(Path(_SCRATCH.name, "soil.toml"), parameters="fixed").values()
        return np.hstack([field.kernel.kernel.length for field in fields])

    Path(_SCRATCH.name, "site").mkdir()
    write_layers(Path(_SCRATCH.name, "site"))
    return _on_both(run)


def sample(small: bool) -> Work:
    """It takes the model that `fit` has left."""

    def run(device: str) -> np.ndarray:
        files = "soil.toml --mesh site/layers.msh --observations site/layers.csv"
        _command(f"sample {files} --count 500 --out fields.npz", device)
        return np.load(Path(_SCRATCH.name, "fields.npz"))["samples"].reshape(-1, 2)

    return _on_both(run)


WORKLOADS = {
    "expansion": [Case("expansion", expansion)],
    "raster": [Case(f"raster, {d}-D", functools.partial(raster, d)) for d in (2, 3)],
    "site": [Case("site, set-up", site_set_up, ["float32"]), Case("site, drawing", site)],
    "calibration": [Case("calibration", calibration)],
    "likelihood": [
        Case("likelihood, exact", functools.partial(likelihood, 10_000, None)),
        Case("likelihood, neighbours", functools.partial(likelihood, 1_000_000, 30)),
    ],
    "commands": [Case(f"rfjax {x.__name__}", x, ["float64"], FOR_FILES) for x in (fit, sample)],
}
