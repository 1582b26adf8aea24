"""Timing a workload on the default device, beside the CPU, the peers and the device's limit."""

import contextlib
import dataclasses
import importlib.util
import os
import platform
import statistics
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfjax._numerics.linalg.arithmetic import dot
from rfjax._utils.compiling import jit

# Each call gets its number, from which it takes a new seed or new parameter values.
Call = Callable[[int], Any]
TOLERANCES = {"float32": 1e-2, "float64": 1e-6}  # as a share of the largest value
REPEATS = 5
ENOUGH_SECONDS = 1.5  # A slow call is repeated less often.


class Peer(NamedTuple):
    name: str
    package: str
    prepare: Callable[[], Call]
    agree: Callable[[Any, Any], str]  # raises unless the two answers agree; returns the evidence
    share: float = 1.0  # of the work. A slow peer does a part, and its time is scaled.


@dataclasses.dataclass
class Work:
    call: Call
    on_cpu: Callable[[], Call] | None  # prepares the same work there, whose answer ours begins with
    cpu_share: float = 1.0
    part: Callable[[], Any] | None = None  # our answer to the CPU's share, if it is not that start
    peers: Sequence[Peer] = ()
    operations: float = 0.0  # the least that the method needs, and the numbers that it must move
    numbers: float = 0.0
    warm_up_cpu: bool = True  # False if a second call there would be no faster
    repeated: bool = True  # False if the first call is what a user waits for


class Case(NamedTuple):
    name: str
    prepare: Callable[[bool], Work]  # for small sizes or not
    precisions: Sequence[str] = tuple(TOLERANCES)
    packages: Sequence[str] = ()


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start, result


def in_turns(*calls: Call) -> list[float]:
    """Their median seconds. They take turns, so that a machine's drift falls on all."""
    rounds: list[list[float]] = []
    while len(rounds) < REPEATS and np.sum(rounds) < ENOUGH_SECONDS:
        rounds.append([timed(call, len(rounds) + 1)[0] for call in calls])
    return list(map(statistics.median, zip(*rounds)))


def _each(program: Callable[..., Any], *arguments: Any, count: int = 20) -> float:
    """The seconds of one call in a queue of many, which hides the wait for the host."""

    def queue(_: int) -> Any:
        for _ in range(count - 1):
            program(*arguments)
        return program(*arguments)

    timed(program, *arguments)
    return in_turns(queue)[0] / count


def machine(small: bool) -> dict[str, Any]:
    """The default device, with its rates of copying and of products at the highest precision."""
    device = jax.devices()[0]
    small = small or device.platform == "cpu"
    order = 2048 if small else 8192
    block = jax.random.normal(jax.random.key(0), (4 * order, order))
    rates = {"bytes": 2 * block.nbytes / _each(jit(jnp.copy), block)}
    for precision in list(TOLERANCES)[: 1 if device.platform == "tpu" else 2]:
        with jax.enable_x64(precision == "float64"):
            matrix = block[:order].astype(precision)
            rates[precision] = 2 * order**3 / _each(jit(dot), matrix, matrix)
    products = [f"{rates[x] / 1e12:.3g} TFlop/s in {x}" for x in TOLERANCES if x in rates]
    description = (
        f"{device.device_kind} and {os.cpu_count()} cores; Python {platform.python_version()}, JAX "
        f"{jax.__version__}. Copies {rates['bytes'] / 1e9:,.0f} GB/s; {', '.join(products)}."
    )
    return {"description": description + small * " Small sizes.", "small": small, "rates": rates}


def measure(cases: Sequence[Case], about: dict[str, Any], with_cpu: bool) -> Iterator[Any]:
    """A row for each case and precision."""
    for case in cases:
        for precision in filter(about["rates"].get, case.precisions):
            row = {"name": case.name, "precision": precision, "checks": [], "failures": []}
            with jax.enable_x64(precision == "float64"), _surviving(row, "rfjax"):
                _fill(row, case, about, with_cpu and jax.default_backend() != "cpu")
            yield row


@contextlib.contextmanager
def _surviving(row: dict[str, Any], name: str, is_peer: bool = False) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_peer and "RESOURCE_EXHAUSTED" in str(error):
            row["checks"].append(f"{name} ran out of memory")
            return
        traceback.print_exc()
        row["failures"].append(f"{name}: {error!r:.100}")


def _fill(row: dict[str, Any], case: Case, about: dict[str, Any], with_cpu: bool) -> None:
    if missing := [x for x in case.packages if importlib.util.find_spec(x) is None]:
        row["checks"] += [f"no {package}" for package in missing]
        return
    earlier_peak = _peak()
    preparing, work = timed(case.prepare, about["small"])
    first, answer = timed(work.call, 0)
    assert np.isfinite(answer).all(), "the answer is not finite"
    seconds = in_turns(work.call)[0] if work.repeated else first
    rates, precision = about["rates"], row["precision"]
    moving = work.numbers * np.dtype(precision).itemsize / rates["bytes"]
    row |= {"seconds": seconds, "first_call_seconds": preparing + first, "peers": []}
    row["share_of_limit"] = max(work.operations / rates[precision], moving) / seconds
    row["peak_gigabytes"] = _peak() / 1e9 if _peak() > earlier_peak else None
    if with_cpu and work.on_cpu is not None:
        with _surviving(row, "the CPU"), jax.default_device("cpu"):
            call = work.on_cpu()
            on_cpu, expected = timed(call, 0)
            row["cpu_seconds"] = (
                timed(call, 1)[0] if work.warm_up_cpu else on_cpu
            ) / work.cpu_share
            row["cpu_ratio"] = row["cpu_seconds"] / seconds
            with jax.default_device(jax.devices()[0]):
                ours = answer[: len(expected)] if work.part is None else work.part()
            row["checks"].append(f"CPU {same(ours, expected)}")
    for peer in work.peers:
        if importlib.util.find_spec(peer.package) is None:
            row["checks"].append(f"no {peer.package}")
            continue
        with _surviving(row, peer.name, is_peer=True):
            call = peer.prepare()
            row["checks"].append(f"{peer.name} {peer.agree(answer, call(0))}")
            ours, theirs = in_turns(work.call, call) if work.repeated else (first, *in_turns(call))
            theirs /= peer.share
            row["peers"].append({"name": peer.name, "seconds": theirs, "ratio": theirs / ours})


def _peak() -> int:
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)


def same(ours: Any, theirs: Any, tolerance: float | None = None) -> str:
    """The same numbers to round-off. Each column is held to its own size."""
    ours, theirs = np.atleast_2d(np.asarray(ours), np.asarray(theirs))
    error = np.max(np.abs(ours - theirs) / np.abs(theirs).max(axis=0))
    assert error <= (tolerance or TOLERANCES[str(jnp.zeros(()).dtype)]), f"off by {error:.0e}"
    return f"to {error:.0e}"


def alike(ours: Any, theirs: Any) -> str:
    """Samples from other random numbers have the same mean, within the sampling error."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    error = ours.std(axis=0) * np.sqrt(1 / len(ours) + 1 / len(theirs))
    distance = np.max(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / error)
    assert distance < 4.5, f"the means are {distance:.1f} standard errors apart"
    return f"within {distance:.1f} errors"
