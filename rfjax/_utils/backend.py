"""The device that work goes to, and the size of the blocks that suit it."""

from typing import Any

import jax

# A CPU wants a block to stay in its cache. An accelerator wants few large steps.
ACCELERATOR_BLOCKS = 64


def current_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def device_memory() -> float:
    """In bytes. Infinite on a CPU, whose memory is the host's."""
    return (current_device().memory_stats() or {}).get("bytes_limit", float("inf"))


def device_block_size(numbers: int) -> int:
    """The size of a block on this device, given that on a CPU. It leaves room for 32 blocks."""
    if on_cpu():
        return numbers
    return max(numbers, int(min(ACCELERATOR_BLOCKS * numbers, device_memory() / (32 * 8))))
