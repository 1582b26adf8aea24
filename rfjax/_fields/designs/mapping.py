"""A function of many samples as one program: a loop that draws a batch and reduces it at once."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Int, PyTree

from ..._utils.arrays import ceil_div, float_dtype, to_indices, traced
from ..._utils.compiling import is_transformed
from ..._utils.limits import require_bytes
from .devices import Evaluator, parts_of_samples, placed
from .draw import Design

ALIGNMENT = 8  # Samples lie along the last axis, where whole vector registers are the fastest.
# How far a sample's results may differ between two batches, as a share of their usual size. That
# leaves room for a solver that magnifies the round-off of float32 ten thousand times.
SAME_RESULT = 1e-3
OVERLAP = 64  # samples whose results are compared. One alone would often agree in a yes or no.


def mapped(
    function: Callable[[Array], Any],
    evaluator: Evaluator,
    design: Design,
    count: int,
    batch_size: int,
    device: Any,
) -> PyTree[Array]:
    """`function` of the design's first `count` samples, at most `batch_size` at a time."""
    parts = parts_of_samples(device)
    size = _even_batch(count // parts, batch_size // parts)
    fields = jax.ShapeDtypeStruct((size, *evaluator.shape), float_dtype())
    reduction, constants = _traced_anew(function, fields)
    each = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(reduction.results)) / size
    cure = "Let the function return less for each sample, or use batches()."
    require_bytes(count / parts * each, f"Holding the results of {count:,} samples", cure)
    loop = placed(_Loop(design, size, reduction, constants), evaluator, device, whole_fields=True)
    results, mixed = loop(np.arange(count, dtype=np.int32))
    if traced(mixed):
        return jax.tree.map(lambda x: _nan_if(mixed.any(), x), results)
    if any(np.any(shard.data) for shard in mixed.addressable_shards):
        raise ValueError(
            "The function gave one sample two results, in two batches. It sees only a batch at a "
            "time, so it must treat each sample by itself, and draw no random numbers. Take means "
            "or quantiles over the samples from what map returns."
        )
    return results


def all_samples(evaluator: Evaluator, design: Design, count: int, batch_size: int) -> Array:
    """The samples themselves, without ever holding all of their variables."""
    loop = _Loop(design, _even_batch(count, batch_size))
    return placed(loop, evaluator, None)(np.arange(count, dtype=np.int32))[0]


def _even_batch(count: int, most: int) -> int:
    """A size that wastes little on the last batch."""
    if count <= most:
        return count
    least = ceil_div(count + OVERLAP, ceil_div(count + _overlap(most), most))
    return min(ALIGNMENT * ceil_div(least, ALIGNMENT), most)


def _overlap(size: int) -> int:
    return min(ceil_div(size, 4), OVERLAP)


@dataclasses.dataclass(frozen=True)
class _Reduction:
    """A user's function without its constants, which equals another if it is the same program.

    JAX goes by a function's identity. A new lambda would then be compiled again, and a function
    that reads a variable would keep the value which that had in the first call.
    """

    program: Any
    function: Any = dataclasses.field(compare=False)
    results: PyTree[jax.ShapeDtypeStruct] = dataclasses.field(compare=False)


def _traced_anew(
    function: Callable[[Array], Any], fields: jax.ShapeDtypeStruct
) -> tuple[_Reduction, PyTree[Array]]:
    """The function as it is now, and the arrays that it reads."""
    try:
        converted = eqx.filter_closure_convert(lambda fields: function(fields), fields)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "map compiles the function, so it must be written in jax.numpy, without `if` on the "
            "values. For NumPy or another solver, loop over batches()."
        ) from error
    except (TypeError, ValueError) as error:
        error.add_note(f"map gives the function one batch at a time, of shape {fields.shape}.")
        raise
    bare, constants = _without_constants(converted, fields)
    trace = jax.jit(bare).trace(constants, fields)
    results = trace.out_info
    shapes = [leaf.shape for leaf in jax.tree.leaves(results)]
    if not shapes or any(shape[:1] != fields.shape[:1] for shape in shapes):
        raise ValueError(
            f"For a batch of shape {fields.shape}, the function must return arrays with a first "
            f"axis of {fields.shape[0]}; got the shapes {shapes}. Reduce over the other axes, as "
            "in fields.max(axis=1), and over the samples afterwards."
        )
    # The text holds all that the program does, unless it calls back or takes constants apart.
    text = None if is_transformed() else trace.lower().as_text()
    if text is None or "callback" in text or "jax.const" in text:
        return _Reduction(object(), bare, results), constants
    digest = hashlib.sha256(text.encode()).digest()
    return _Reduction((digest, jax.tree.structure(results)), bare, results), constants


def _without_constants(converted: Any, fields: jax.ShapeDtypeStruct) -> tuple[Any, list[Any]]:
    """A function of the constants and the fields that holds none of the constants, and copies.

    While anything holds JAX's conversion of a NumPy array, JAX ignores changes to that array.
    """
    arrays, static = eqx.partition(converted, eqx.is_array)
    constants, structure = jax.tree.flatten(arrays)
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in constants]

    def bare(constants: list[Array], fields: Array) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, constants), static)(fields)

    jaxpr, results = jax.make_jaxpr(bare, return_shape=True)(constants, fields)
    return functools.partial(_evaluated, jaxpr, jax.tree.structure(results)), constants


def _evaluated(jaxpr: Any, structure: Any, constants: list[Array], fields: Array) -> Any:
    return jax.tree.unflatten(structure, jaxpr_as_fun(jaxpr)(*constants, fields))


class _Loop(eqx.Module):
    """The results for these rows of a design, and whether they depend on the batches.

    The first two batches overlap. So all have one size, and the samples that are in both show a
    function that mixes the samples.
    """

    design: Design
    size: int = eqx.field(static=True)
    reduction: _Reduction | None = eqx.field(static=True, default=None)
    constants: PyTree[Array] = None

    def __call__(
        self, field: Callable[[Array], Array], rows: Int[Array, " S"]
    ) -> tuple[PyTree[Array], Bool[Array, " 1"]]:
        size = self.size
        count = len(rows)
        shared = slice(size - _overlap(size), size)

        @jax.checkpoint  # so that reverse mode holds one batch too
        def batch(rows: Int[Array, " size"]) -> PyTree[Array]:
            fields = field(self.design(rows))
            if self.reduction is None:
                return fields
            return self.reduction.function(self.constants, fields)

        if count == size:
            return batch(rows), jnp.zeros(1, bool)

        def step(carry: Any, start: Int[Array, ""]) -> tuple[Any, None]:
            results, witness = carry
            new = batch(jax.lax.dynamic_slice_in_dim(rows, start, size))
            results = jax.tree.map(
                lambda old, x: jax.lax.dynamic_update_slice_in_dim(old, x, start, 0), results, new
            )
            witness = jax.tree.map(lambda old, x: jnp.where(start, old, x[shared]), witness, new)
            return (results, witness), None

        later = np.arange(ceil_div(count + _overlap(size), size) - 1, 0, -1)
        starts = np.append(0, np.maximum(count - size * later, 1))
        shapes = jax.eval_shape(batch, rows[:size])
        results = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
        witness = jax.tree.map(lambda x: x[shared], results)
        (results, witness), _ = jax.lax.scan(step, (results, witness), to_indices(starts))
        if self.reduction is None:
            return results, jnp.zeros(1, bool)
        differs = jax.tree.map(lambda x, first: _differs(x[shared], first), results, witness)
        return results, jnp.stack(jax.tree.leaves(differs)).any(keepdims=True)


def _differs(second: Array, first: Array) -> Bool[Array, ""]:
    """Whether two results for the same samples differ by more than round-off."""
    second, first = (jnp.where(jnp.isfinite(x), 1.0 * x, 0) for x in (second, first))
    return jnp.abs(second - first).mean() > SAME_RESULT * jnp.abs(second).mean()


def _nan_if(condition: Bool[Array, ""], values: Array) -> Array:
    """By a product, so that the gradient is NaN too."""
    if not eqx.is_inexact_array(values):
        return values
    return values * jnp.where(condition, jnp.nan, 1).astype(values.dtype)
