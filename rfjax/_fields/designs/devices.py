"""Evaluating samples on one chosen device, or split over a mesh of devices."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from ..._utils.arrays import to_indices, traced
from ..._utils.compiling import jit
from ..._utils.modules import replace


class Evaluator(eqx.Module):
    """`function(shared, per_point, ξ)`: a field, in the parts that devices share and split.

    Every array in `per_point` runs over the points on its first axis.
    """

    function: Callable[[Any, Any, Array], Array] = eqx.field(static=True)
    shared: Any
    per_point: Any
    shape: tuple[int, int] = eqx.field(static=True)  # (P, n)

    def __call__(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        return self.function(self.shared, self.per_point, xi)


# What is done with a field, for an array that has a row for each sample.
Job = Callable[[Callable[[Array], Array], Array], Any]


def evaluate(field: Callable[[Array], Array], xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
    """The simplest job."""
    return field(xi)


def placed(
    job: Job, evaluator: Evaluator, device: Any, whole_fields: bool = False
) -> Callable[[Any], Any]:
    """`rows ↦ job(evaluator, rows)` as one program on `device`, to which its arrays move once.

    `device` is None, a `jax.Device`, or a `NamedSharding` of the `(S, P, n)` samples. A job that
    needs `whole_fields` gets them gathered, and its results are split by samples alone.
    """
    mesh = device.mesh if isinstance(device, NamedSharding) else None
    samples, points = _axes(device)
    if points is not None:
        _check_split("points", evaluator.shape[0], _parts(device, points))
        evaluator = _by_points(evaluator)
    per_point = evaluator.per_point
    arrays, static = eqx.partition((job, replace(evaluator, per_point=None)), eqx.is_array)
    # Flat lists make each call cheap.
    arrays, structure = jax.tree.flatten(arrays)
    others, layout = jax.tree.flatten(static)
    program = _Program(structure, tuple(others), layout, mesh, samples, points, whole_fields)
    arrays = _distribute(arrays, device, None)
    per_point = _distribute(per_point, device, points)
    run = _run_thoroughly if whole_fields else _run_quickly

    def call(rows: Array) -> Any:
        _check_split("samples", len(rows), parts_of_samples(device))
        with working_on(device):
            return run(program, arrays, per_point, _distribute(rows, device, samples))

    return call


def working_on(device: Any) -> contextlib.AbstractContextManager[Any]:
    """In this block, sizes, memory limits and the compiler's options are those of the device."""
    if device is None:
        return contextlib.nullcontext()
    _axes(device)
    is_one = isinstance(device, jax.Device)
    return jax.default_device(device if is_one else device.mesh.local_devices[0])


def parts_of_samples(device: Any) -> int:
    """The number of devices that share the samples."""
    return _parts(device, _axes(device)[0])


def device_of_rows(xi: Float[Array, "S m"]) -> Any:
    """The device to which ξ was sent, or the sharding of its samples; else None."""
    if traced(xi) or not xi.committed:
        return None
    if len(xi.devices()) == 1:
        return next(iter(xi.devices()))
    if not isinstance(xi.sharding, NamedSharding):
        return None
    return NamedSharding(xi.sharding.mesh, PartitionSpec((*xi.sharding.spec, None)[0]))


def _axes(device: Any) -> tuple[Any, Any]:
    """The mesh's axes that split the samples, and those that split the points."""
    if device is None or isinstance(device, jax.Device):
        return None, None
    if not isinstance(device, NamedSharding):
        raise TypeError(
            "device must be a jax.Device or a jax.sharding.NamedSharding over (samples, points), "
            f"got {device!r:.60}."
        )
    samples, points, *rest = (*device.spec, None, None)
    if any(rest):
        raise ValueError(f"Only samples and points can be sharded, got {device.spec}.")
    return samples, points


def _parts(sharding: NamedSharding, axes: Any) -> int:
    """The number of devices along these axes of the mesh."""
    axes = (axes,) if isinstance(axes, str) else axes or ()
    return math.prod(sharding.mesh.shape[axis] for axis in axes)


def _check_split(name: str, size: int, parts: int) -> None:
    if size % parts:
        raise ValueError(
            f"{size} {name} cannot be split evenly over {parts} devices. Use a multiple of {parts}."
        )


def _by_points(evaluator: Evaluator) -> Evaluator:
    """If nothing runs over the points, each device computes all of them and keeps its own."""
    if evaluator.per_point is not None:
        return evaluator
    index = to_indices(np.arange(evaluator.shape[0]))
    return Evaluator(_own_points, evaluator, index, evaluator.shape)


def _own_points(evaluator: Evaluator, index: Array, xi: Array) -> Array:
    return evaluator(xi)[:, index]


def _distribute(tree: Any, device: Any, axes: Any) -> Any:
    """The arrays on the device, or on its mesh with their first axis split along `axes`."""
    if not isinstance(device, NamedSharding):
        return tree if device is None else jax.device_put(tree, device)
    sharding = NamedSharding(device.mesh, PartitionSpec(axes) if axes else PartitionSpec())

    def put(array: Any) -> Array:
        array = array if isinstance(array, jax.Array) else jax.numpy.asarray(array)
        if traced(array) or sharding.is_fully_addressable or not array.is_fully_addressable:
            return jax.device_put(array, sharding)
        # Each process holds the same inputs, and gives its own devices their parts.
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put, tree)


@dataclasses.dataclass(frozen=True)
class _Program:
    """All of a placed job but its arrays."""

    structure: Any  # of the arrays
    others: tuple[Any, ...]  # the leaves that are no arrays
    layout: Any  # of those
    mesh: Any
    samples: Any
    points: Any
    whole_fields: bool


def _run(program: _Program, arrays: list[Array], per_point: Any, rows: Array) -> Any:
    def local(arrays: list[Array], per_point: Any, rows: Array) -> Any:
        static = program.layout.unflatten(program.others)
        job, evaluator = eqx.combine(program.structure.unflatten(arrays), static)
        field = replace(evaluator, per_point=per_point)
        if program.points is None or not program.whole_fields:
            return job(field, rows)
        return job(
            lambda xi: jax.lax.all_gather(field(xi), program.points, axis=1, tiled=True), rows
        )

    if program.mesh is None:
        return local(arrays, per_point, rows)
    by_samples = PartitionSpec(program.samples)
    by_points = PartitionSpec(program.points) if program.points else PartitionSpec()
    return jax.shard_map(
        local,
        mesh=program.mesh,
        in_specs=(PartitionSpec(), by_points, by_samples),
        out_specs=by_samples
        if program.whole_fields
        else PartitionSpec(program.samples, program.points),
        check_vma=False,
    )(arrays, per_point, rows)


_run_quickly = jit(_run)
_run_thoroughly = jit(_run, thorough=True)  # for a long loop around a user's own function
