"""Compiling a function with as much effort as its work repays.

Compiling is most of the time of a first run. On a CPU, XLA's optimizations make a program about
three times as fast, and make it take about four times as long to compile.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .arrays import float_dtype
from .backend import on_cpu

Function = TypeVar("Function", bound=Callable[..., Any])
Options = tuple[tuple[str, bool | int | str], ...]

# Where a CPU has them, a kernel or a normal number takes a quarter less time.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)
# The older code generator compiles twice as fast. By default each program is also split into 32
# parts that are compiled apart, which only costs time on programs as small as these.
OPTIMIZED: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 2),
    ("xla_llvm_disable_expensive_passes", True),
    *WIDE_VECTORS,
)
LIGHTLY_OPTIMIZED: Options = (*OPTIMIZED, ("xla_backend_optimization_level", 1))
UNOPTIMIZED: Options = (*OPTIMIZED, ("xla_backend_optimization_level", 0))
# Short loops gain nothing from being split among threads, and float64 needs no sums
# of sums. Without either, a likelihood compiles a third sooner and takes a sixth less work.
SHORT_LOOPS = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner,tree_reduction_rewriter"),)
# By default XLA compiles and times dozens of kernels for each matrix product. On an H100 that takes
# ten times as long as all the rest of compiling, and cuBLAS's own choice is about as fast.
ON_ACCELERATORS: Options = (("xla_gpu_autotune_level", 0), ("xla_gpu_enable_triton_gemm", False))

# Up to this many numbers, such as values of a kernel, a program gains less from optimizing than
# that costs. Unoptimized, they take about a third of a second.
LITTLE_WORK = 1e7
# Up to this many, a program that compiles a quarter sooner makes up for running a tenth slower.
MODERATE_WORK = 1e9


def jit(function: Function, work: float = math.inf, thorough: bool = False) -> Function:
    """`equinox.filter_jit`, with the options that suit the work.

    `work` is about how many numbers the function computes in all the calls that are expected. It
    must follow from shapes alone, so that results can be reproduced. With `thorough`, a CPU gets
    all of XLA's optimizations: a longer wait for the compiler, for up to a tenth more speed.
    """

    @functools.cache
    def jitted(options: Options) -> Any:
        keywords: Any = {"compiler_options": dict(options)} if options else {}
        return eqx.filter_jit(function, **keywords)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # JAX takes options only for the outermost program.
        if is_transformed():
            return jitted(())(*arguments, **keywords)
        options = _known(WIDE_VECTORS) if thorough and on_cpu() else options_for(work)
        return jitted(options)(*arguments, **keywords)

    return cast(Function, call)


def jit_small(function: Function) -> Function:
    """`jit` for a function that always has little work."""
    return jit(function, work=0)


def jit_with(function: Callable[..., Any], work: float, *fixed: Any) -> Callable[..., Any]:
    """`function(*arrays, *fixed)` as a function of concrete arrays, for many short calls.

    It takes the fixed arguments apart once, which `jit` does at each call.
    """
    leaves, structure = jax.tree.flatten(fixed)
    arrays, static = eqx.partition(leaves, eqx.is_array)
    options = options_for(work)
    if on_cpu() and work <= MODERATE_WORK and float_dtype() == np.float64:
        options += SHORT_LOOPS
    program = _program(function, structure, tuple(static), options)
    return functools.partial(program, arrays)


@functools.lru_cache(64)
def _program(function: Any, structure: Any, static: tuple[Any, ...], options: Options) -> Any:
    def call(fixed: list[Any], *arrays: Any) -> Any:
        leaves = [other if array is None else array for array, other in zip(fixed, static)]
        return function(*arrays, *jax.tree.unflatten(structure, leaves))

    call.__name__ = function.__name__
    return jax.jit(call, compiler_options=dict(options))


def options_for(work: float) -> Options:
    """The compiler's options for this much work on the device in use."""
    if not on_cpu():
        return _known(ON_ACCELERATORS)
    if work <= LITTLE_WORK:
        return _known(UNOPTIMIZED)
    return _known(LIGHTLY_OPTIMIZED if work <= MODERATE_WORK else OPTIMIZED)


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `grad` or `vmap`, even if no argument is traced."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


@functools.cache
def _known(options: Options) -> Options:
    """Those of the options that this version of XLA has."""
    if _accepts(options):
        return options
    return tuple(option for option in options if _accepts((option,)))


def _accepts(options: Options) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
