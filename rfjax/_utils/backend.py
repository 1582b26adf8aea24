"""The device that work goes to, and the size of the blocks that suit it."""

from typing import Any

import jax

# How many times larger a block is on an accelerator, which needs few large steps to be busy. The
# value is a guess: it has not been tuned on one.
ACCELERATOR_BLOCKS = 64


def current_device() -> Any:
    """The device on which JAX puts new arrays."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def device_memory() -> float:
    """In bytes. Infinite on a CPU, whose memory is the host's."""
    return (current_device().memory_stats() or {}).get("bytes_limit", float("inf"))


def device_block_size(numbers: int) -> int:
    """The size of a block on this device, given its size on a CPU."""
    if on_cpu():
        return numbers
    fits = device_memory() / (32 * 8)  # room for 32 blocks of 8-byte numbers
    return max(numbers, int(min(ACCELERATOR_BLOCKS * numbers, fits)))
