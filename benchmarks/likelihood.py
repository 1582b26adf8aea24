"""The "likelihood" workload: value and gradient for the 977 Jura values, against tinygp.

python benchmarks/likelihood.py DATA_FOLDER
"""

import itertools
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from jaxtyping import Array, Float

import rfjax as rf

Parameters = dict[str, Any]


class Separable(tinygp.kernels.Kernel):
    """tinygp's exponential kernel times a covariance between components."""

    kernel: tinygp.kernels.Kernel
    covariance: Float[Array, "n n"]

    def evaluate(self, a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        return self.covariance[a[1], b[1]] * self.kernel.evaluate(a[0], b[0])


def read_jura(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Logs of Cd at the 259 prediction sites, and of Ni and Zn at all 359."""
    tables = [
        np.genfromtxt(folder / f"jura_{part}.csv", delimiter=",", names=True)
        for part in ("prediction", "validation")
    ]
    rows = np.concatenate(tables)
    values = np.log(np.column_stack([rows[name] for name in ("Cd", "Ni", "Zn")]))
    values[len(tables[0]) :, 0] = np.nan
    return np.column_stack([rows["Xloc"], rows["Yloc"]]), values


def parameters(call: int) -> Parameters:
    drift = 1 + 1e-3 * call
    return {
        "length": np.array(0.2 * drift),
        "cross": np.array([0.6, 0.7, 0.65]) / drift,
        "mean": np.array([0.1, 2.9, 4.3]) * drift,
        "std": np.array([0.7, 0.45, 0.4]) * drift,
        "noise": np.array([0.25, 0.1, 0.1]) * drift,
    }


def correlation(cross: Float[Array, " 3"]) -> Float[Array, "3 3"]:
    upper = jnp.zeros((3, 3)).at[np.triu_indices(3, 1)].set(cross)
    return jnp.eye(3) + upper + upper.T


def workload(data_folder: str | Path) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """rfjax's call and the baseline's, once they agree. Float64 must be on."""
    points, values = read_jura(Path(data_folder))
    rows, components = np.nonzero(~np.isnan(values))
    observations = rf.Observations(points, values, noise=np.ones(3))

    def ours(p: Parameters) -> Array:
        kernel = rf.Separable(rf.Exponential(p["length"]), correlation(p["cross"]))
        data = eqx.tree_at(lambda data: data.noise, observations, p["noise"])
        return rf.log_likelihood(rf.RandomField(kernel, p["mean"], p["std"]), data)

    def baseline(p: Parameters) -> Array:
        kernel = Separable(
            tinygp.kernels.Exp(p["length"], distance=tinygp.kernels.L2Distance()),
            correlation(p["cross"]) * jnp.outer(p["std"], p["std"]),
        )
        process = tinygp.GaussianProcess(
            kernel, (points[rows], components), diag=p["noise"][components] ** 2
        )
        return process.log_probability(values[rows, components] - p["mean"][components])

    first, second = (jax.jit(jax.value_and_grad(each)) for each in (ours, baseline))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6),
        first(parameters(0)),
        second(parameters(0)),
    )
    calls = itertools.count(1)
    return (
        lambda: jax.block_until_ready(first(parameters(next(calls)))),
        lambda: jax.block_until_ready(second(parameters(next(calls)))),
    )


def main(data_folder: str) -> None:
    jax.config.update("jax_enable_x64", True)
    calls = workload(data_folder)
    seconds: list[list[float]] = [[], []]
    for _ in range(15):
        for call, readings in zip(calls, seconds):
            start = time.perf_counter()
            call()
            readings.append(time.perf_counter() - start)
    ours, baseline = map(statistics.median, seconds)
    print(f"rfjax {ours:.3f} s, tinygp {baseline:.3f} s: {baseline / ours:.1f} times as fast")


if __name__ == "__main__":
    main(sys.argv[1])
