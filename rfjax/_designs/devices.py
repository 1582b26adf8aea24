"""Evaluating samples on one chosen device, or split over a mesh of devices."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._utils.arrays import traced
from .._utils.compiling import jit


def place(
    function: Callable[[Any, Any, Array], Array],
    shared: Any,
    per_point: Any,
    xi: Float[Array, "S m"],
    count: int,
    device: Any,
) -> Float[Array, "S P n"]:
    """`function(shared, per_point, xi)` where `device` says, with nothing gathered.

    Every array in `per_point` runs over the `count` points on its first axis. `device` is None, a
    `jax.Device`, or a `NamedSharding` of the `(S, P, n)` result.
    """
    if device is None:
        return function(shared, per_point, xi)
    arrays, static = eqx.partition(shared, eqx.is_array)
    if isinstance(device, jax.Device):
        arrays, per_point, xi = jax.device_put((arrays, per_point, xi), device)
        return function(eqx.combine(arrays, static), per_point, xi)
    if not isinstance(device, NamedSharding):
        raise TypeError(
            "device must be a jax.Device or a jax.sharding.NamedSharding over (samples, points), "
            f"got {device!r:.60}."
        )
    samples, points, *rest = (*device.spec, None, None)
    if any(rest):
        raise ValueError(f"Only samples and points can be sharded, got {device.spec}.")
    for name, size, axes in (("samples", len(xi), samples), ("points", count, points)):
        if size % (parts := _parts(device, axes)):
            raise ValueError(
                f"{size} {name} cannot be split evenly over {parts} devices. Use a multiple of "
                f"{parts}."
            )
    specs = (PartitionSpec(), PartitionSpec(points), PartitionSpec(samples))
    inputs = [
        jax.tree.map(lambda x, spec=spec: _distribute(x, NamedSharding(device.mesh, spec)), tree)
        for tree, spec in zip((arrays, per_point, xi), specs)
    ]
    return _mapped(function, static, device.mesh, specs, *inputs)


def _parts(sharding: NamedSharding, axes: Any) -> int:
    """The number of devices along these axes of the mesh."""
    axes = (axes,) if isinstance(axes, str) else axes or ()
    return math.prod(sharding.mesh.shape[axis] for axis in axes)


def parts_of_samples(device: Any) -> int:
    """The number of devices that share the samples."""
    return _parts(device, (*device.spec, None)[0]) if isinstance(device, NamedSharding) else 1


def sharding_of_rows(xi: Float[Array, "S m"]) -> NamedSharding | None:
    """The sharding of the samples if ξ is split over devices, else None."""
    if traced(xi) or not isinstance(xi.sharding, NamedSharding) or len(xi.sharding.device_set) == 1:
        return None
    return NamedSharding(xi.sharding.mesh, PartitionSpec((*xi.sharding.spec, None)[0]))


def _distribute(array: Array, sharding: NamedSharding) -> Array:
    array = array if isinstance(array, jax.Array) else jax.numpy.asarray(array)
    if traced(array) or sharding.is_fully_addressable or not array.is_fully_addressable:
        return jax.device_put(array, sharding)
    # Each process holds the same inputs, and gives its own devices their parts.
    return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)


@jit
def _mapped(function: Any, static: Any, mesh: Any, specs: Any, *inputs: Any) -> Array:
    def local(arrays: Any, per_point: Any, xi: Array) -> Array:
        return function(eqx.combine(arrays, static), per_point, xi)

    out = PartitionSpec(specs[2][0], specs[1][0])
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=out, check_vma=False)(*inputs)
