"""Time what users run on each kind of device, and check its answers against the CPU's.

Run `python -m benchmarks.devices`. Each work is timed whole, up to its result on the host.
"""

import argparse
import functools
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import rfjax as rf
from rfjax._calibration.maximum_likelihood import set_up

Work = Callable[[], Any]
SITE = rf.Box([0, 0], [60, 20])
_SCRATCH = tempfile.TemporaryDirectory()
TOLERANCES = {"float32": 1e-2, "float64": 1e-6}  # as a share of the largest value


def _cloud(count: int) -> np.ndarray:
    return np.random.default_rng(0).random((count, 2)) * [60, 20]


def _soil(kernel: rf.Kernel) -> rf.RandomField:
    marginals = [rf.Lognormal(10, 3), rf.Lognormal(30, 6)]
    return rf.RandomField(rf.Separable(kernel, -0.5), marginals=marginals, gaussian_kernel=True)


def _peaks(source: Any, count: int) -> Work:
    peaks = jax.jit(lambda batch: batch.max(axis=1))
    return lambda: np.concatenate([peaks(batch) for batch in source.batches(0, count)])


def _expansion(count: int, points: int) -> Work:
    expansion = rf.eole(_soil(rf.Exponential([30, 8])), _cloud(1000), 100)
    return _peaks(expansion.at(_cloud(points)), count)


def _sampler(method: str, count: int, points: int) -> Work:
    kernel, grid = rf.Exponential([10, 1]), SITE.grid(round(points**0.5))
    kernel, where = {
        "cholesky": (kernel, _cloud(500)),
        "per-axis": (rf.AxisProduct([rf.Exponential(10), rf.Exponential(1)]), grid),
        "circulant": (kernel, grid),
        "sparse": (kernel, _cloud(points)),
    }[method]
    sampler = rf.sampler(_soil(kernel), where)
    assert method in sampler.report.method, sampler.report.method
    return _peaks(sampler, count)


def _with_gradient(loss: Callable[[rf.RandomField], jax.Array]) -> Work:
    def of_lengths(lengths: jax.Array) -> jax.Array:
        return loss(_soil(rf.Exponential(lengths)))

    compiled = eqx.filter_jit(jax.value_and_grad(of_lengths))
    return lambda: np.hstack(compiled(np.array([30.0, 8.0])))


def _mean_error() -> Work:
    return _with_gradient(lambda x: rf.mean_error(rf.eole(x, _cloud(1000), 50), SITE).trace())


def _likelihood() -> Work:
    values = np.random.default_rng(1).lognormal(np.log([10, 30]), 0.1, (500, 2))
    data = rf.Observations(_cloud(500), values)
    return _with_gradient(lambda field: rf.log_likelihood(field, data))


def _scoring_pass() -> Work:
    values = np.random.default_rng(1).lognormal(np.log([10, 30]), 0.1, (5000, 2))
    data = rf.Observations(_cloud(5000), values)
    setup = set_up("calibrate", _soil(rf.Exponential([3, 1])), data, (), (), (), 30)
    raw = setup.problem.parameters.encode(setup.starting_values.given)
    objective = setup.problem.objective()
    return lambda: np.append((at := objective(raw)).gradient, at.information)


@functools.cache
def _posterior_file() -> Path:
    """One posterior for all devices, which the CPU finds in float64."""
    path = Path(_SCRATCH.name) / "posterior.npz"
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        field = _soil(rf.Exponential([10, 3]))
        data = rf.Observations(_cloud(40), rf.sampler(field, _cloud(40)).sample(0)[0])
        rf.save(path, rf.posterior(field, data, progress=False))
    return path


def _posterior_sampler(count: int) -> Work:
    return _peaks(rf.sampler(rf.load(_posterior_file()), SITE.grid(25)), count)


def works(count: int, points: int) -> dict[str, Callable[[], Work]]:
    samplers = {
        f"{method} sampler": functools.partial(_sampler, method, count, points)
        for method in ("cholesky", "per-axis", "circulant", "sparse")
    }
    return {
        "expansion": functools.partial(_expansion, count, points),
        **samplers,
        "gradient of the mean error": _mean_error,
        "likelihood and gradient": _likelihood,
        "pass of Fisher scoring": _scoring_pass,
        "posterior's sampler": functools.partial(_posterior_sampler, count),
    }


def measure(prepare: Callable[[], Work], device: Any) -> tuple[np.ndarray, float, float]:
    """The answer, the seconds up to the first answer, and those of a later one."""
    with jax.default_device(device):
        marks, work = [time.perf_counter()], prepare()
        for _ in range(4):
            answer = work()
            marks.append(time.perf_counter())
    first, *later = np.diff(marks)
    return answer, first, statistics.median(later)


def compare(devices: list[Any], count: int, points: int) -> bool:
    """Print the table. The first device is the reference; return whether all agree with it."""
    print("| work | precision | device | first | later | ratio | difference |")
    print("| --- " * 7 + "|")
    agreed = True
    for name, prepare in works(count, points).items():
        for precision, tolerance in TOLERANCES.items():
            able = [x for x in devices if precision == "float32" or x.platform != "tpu"]
            with jax.enable_x64(precision == "float64"):
                results = [measure(prepare, device) for device in able]
            expected, _, reference = results[0]
            for device, (answer, first, later) in zip(able, results):
                difference = np.abs(answer - expected).max() / np.abs(expected).max()
                agreed &= (right := bool(difference <= tolerance))
                print(
                    f"| {name} | {precision} | {device.device_kind} | {first:.2f} s | "
                    f"{later:.4f} s | {reference / later:.1f}× | "
                    f"{difference:.0e}{'' if right else ', too large'} |",
                    flush=True,
                )
    return agreed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--points", type=int, default=20_000, help="at least 10,000")
    arguments = parser.parse_args()
    cpu = jax.devices("cpu")[0]
    others = {x.device_kind: x for x in jax.local_devices()[::-1] if x != cpu}
    if not others:
        print("No accelerator was found, so only the CPU is timed.")
    if not compare([cpu, *others.values()], arguments.samples, arguments.points):
        raise SystemExit("A device's answers differ from the CPU's.")


if __name__ == "__main__":
    main()
