"""A loss and its gradient through an expansion, against the same in plain JAX."""

import gc
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

import rfjax as rf

from .harness import Baseline, Workload

BOX = rf.Box([0, 0], [10, 6])
SETS = 100  # of parameters, under vmap
CALLS = 10  # in each timing but the first, since one can take under a millisecond
ROUTES = ("eole", "karhunen_loeve", "with_field", "vmap")
SIZES = ((100, 20), (400, 60), (1200, 100))  # nodes and terms


def _field(lengths: Any) -> rf.RandomField:
    return rf.RandomField(rf.Exponential(lengths), marginals=rf.Lognormal(10, 3))


def _correlation(lengths: jax.Array, t: Any, s: Any) -> jax.Array:
    """Of the logarithms. Axis by axis, which is the quickest way to write it."""
    squares = sum(((t[:, k, None] - s[:, k]) / lengths[k]) ** 2 for k in range(2))
    distances = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    return jnp.log1p(0.09 * jnp.exp(-distances)) / np.log(1.09).item()


def workload(route: str, nodes: int, terms: int, x64: bool) -> Workload:
    """The loss is the variance that is kept at 200 points, which no sign of a mode changes."""
    jax.config.update("jax_enable_x64", x64)
    random = np.random.default_rng(0)
    places, points = (random.random((count, 2)) * BOX.upper for count in (nodes, 200))
    weights = random.uniform(0.5, 1.5, nodes) if route == "karhunen_loeve" else np.ones(nodes)
    start = np.array([4.0, 2.0])
    is_smooth = route in ("with_field", "vmap")
    built: Any = rf.eole(_field(start), places, terms) if is_smooth else None
    jax.jit(lambda x: jnp.linalg.eigh(x @ x))(np.eye(3))  # so that neither side starts JAX

    def ours(lengths: jax.Array) -> jax.Array:
        if is_smooth:
            expansion = built.with_field(_field(lengths))
        elif route == "eole":
            expansion = rf.eole(_field(lengths), places, terms)
        else:
            expansion = rf.karhunen_loeve(_field(lengths), rf.Quadrature(places, weights), terms)
        return 1 - rf.mean_error(expansion, points)[0, 0]

    def sums(lengths: jax.Array) -> jax.Array:
        root = np.sqrt(weights)[:, None]
        values, vectors = jnp.linalg.eigh(root * _correlation(lengths, places, places) * root.T)
        return root * vectors[:, -terms:] / jnp.sqrt(values[-terms:])

    def by_eigh(lengths: jax.Array) -> jax.Array:
        return jnp.sum((_correlation(lengths, points, places) @ sums(lengths)) ** 2) / len(points)

    kept = np.asarray(jax.jit(sums)(start)) if is_smooth else None

    def by_cholesky(lengths: jax.Array) -> jax.Array:
        factor = jnp.linalg.cholesky(kept.T @ (_correlation(lengths, places, places) @ kept))
        across = _correlation(lengths, points, places) @ kept
        return jnp.sum(solve_triangular(factor, across.T, lower=True) ** 2) / len(points)

    def timed(loss: Callable[[jax.Array], jax.Array]) -> Callable[[float], Any]:
        both = jax.value_and_grad(loss)
        if route != "vmap":
            once = jax.jit(both)
            return lambda factor: [
                jax.block_until_ready(once(factor * start))
                for _ in range(1 if factor == 1 else CALLS)
            ][-1]
        # A batch of LAPACK calls can deadlock on a CPU, and a loop over it is as fast.
        many = jax.jit(jax.vmap(both) if loss is ours else lambda x: jax.lax.map(both, x))
        return lambda factor: many(factor * start * np.linspace(1, 1.001, SETS)[:, None])

    # A new eigenproblem turns the modes, so its gradient is not that of `with_field`.
    plain = [("plain JAX with eigh", timed(by_eigh), partial(_agree, 1 if is_smooth else 2))]
    if is_smooth:
        plain.append(("the same formula in JAX", timed(by_cholesky), partial(_agree, 2)))
    baselines = [
        Baseline(f"{name}, {calls}", call, agree, repeats, turns=1)
        for name, call, agree in plain
        for calls, repeats in [("first call", 0), ("later calls", 3)]
    ]
    gc.collect()  # or the side that is first would pay for the garbage of the imports
    return Workload(timed(ours), baselines)


def _agree(count: int, found: Any, expected: Any) -> str:
    """In the value and, if `count` is 2, in the gradient."""
    miss = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(found[:count], expected))
    assert miss < 0.01, miss
    return f"{'value and gradient' if count == 2 else 'value'} to {miss:.0e}"


FAMILIES = {
    f"loss-{route}": {
        f"{nodes} nodes, float{64 if x64 else 32}": partial(workload, route, nodes, terms, x64)
        for nodes, terms in (SIZES[:1] if route == "vmap" else SIZES)
        for x64 in (False, True)
    }
    for route in ROUTES
}
