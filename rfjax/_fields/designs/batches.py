"""Samples a batch at a time. One program draws a batch's variables and evaluates its fields."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._utils.arrays import ceil_div, traced
from ..._utils.backend import device_block_size
from ..._utils.checks import as_count
from ..._utils.limits import require_memory
from .devices import Evaluator, parts_of_samples, placed, working_on
from .draw import Design, draw_rows

# The default size of a batch of samples. The allocator hands larger ones back to the system, and
# fresh memory costs as much as the values that fill it.
BATCH_NUMBERS = 2**20
SHARED_PASS = 128  # samples, which make a pass over stored weights cost little beside their own


def default_batch(numbers_each: int, least: int = 1, larger: int = 1) -> int:
    """The samples in a batch that is `larger` times the usual size, if the device has room."""
    return max(device_block_size(larger * BATCH_NUMBERS) // numbers_each, least, 1)


def chosen_batch(batch_size: int | None, default: int, count: int, device: Any) -> int:
    """The checked number of samples in a batch, on all devices together."""
    parts = parts_of_samples(device)
    size = min(default * parts if batch_size is None else as_count("batch_size", batch_size), count)
    if count % parts or size % parts:
        raise ValueError(
            f"count and batch_size must be multiples of the {parts} devices that share the "
            f"samples, got {count} and {size}."
        )
    return size


def require_samples(count: int, numbers_each: int, device: Any) -> None:
    """Raise if the samples do not fit in the device's memory. A mesh of devices is not checked."""
    if device is None or isinstance(device, jax.Device):
        work = f"Holding {count:,} samples of {numbers_each:,} values"
        with working_on(device):
            cure = "Use map() or batches(), or fewer samples or points at a time."
            require_memory(2 * count * numbers_each, work, cure)


@dataclasses.dataclass
class Batches:
    """Rows of a design in batches of one size, so that one compilation serves them all."""

    design: Design
    rows: range
    size: int

    def __len__(self) -> int:
        return ceil_div(len(self.rows), self.size)

    def __iter__(self) -> Iterator[tuple[Int[np.ndarray, " size"], int]]:
        """Each batch's rows, and how many of them count. The last batch repeats its last row."""
        for start in self.rows[:: self.size]:
            rows = np.minimum(np.arange(start, start + self.size), self.rows[-1])
            yield rows.astype(np.int32), min(self.size, self.rows.stop - start)

    def variables(self) -> Iterator[tuple[Float[Array, "size m"], int]]:
        return ((draw_rows(self.design, rows), count) for rows, count in self)

    def fields(self, evaluator: Evaluator, device: Any = None) -> Iterator[Float[Array, "S P n"]]:
        """The samples of each batch, with the last cut to its true size."""
        draw = placed(_Draw(self.design), evaluator, device)
        return (_cut(draw, rows, count, device) for rows, count in self)


class _Draw(eqx.Module):
    design: Design

    def __call__(self, field: Callable[[Array], Array], rows: Int[Array, " S"]) -> Array:
        return field(self.design(rows))


def _cut(draw: Callable[[Any], Array], rows: np.ndarray, count: int, device: Any) -> Array:
    if count == len(rows) or isinstance(device, jax.sharding.NamedSharding):
        return draw(rows[:count])
    samples = draw(rows)
    if traced(samples) or next(iter(samples.devices())).platform != "cpu":
        return samples[:count]
    return jax.device_put(np.asarray(samples)[:count], samples.sharding)  # which compiles nothing
