import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from rfjax._numerics.linalg.batched import cholesky, solve, solve_lower

RANDOM = np.random.default_rng(0)
ROOTS, RIGHT = RANDOM.normal(size=(3, 4, 6)), RANDOM.normal(size=(3, 4, 2))


def by_factor(roots, right):
    factor = cholesky(roots @ roots.mT)
    return solve_lower(factor, solve_lower(factor, right), transpose=True)


def by_elimination(roots, right):
    return jax.vmap(solve)(roots @ roots.mT, right)


@pytest.mark.parametrize("function", [by_factor, by_elimination])
def test_values_and_derivatives(function):
    np.testing.assert_allclose(function(ROOTS, RIGHT), np.linalg.solve(ROOTS @ ROOTS.mT, RIGHT))
    check_grads(jax.jit(function), (ROOTS, RIGHT), 2, eps=1e-6)


def test_one_matrix_with_a_batch_of_columns():
    found = jax.vmap(by_factor, (None, 0))(ROOTS[0], RIGHT)
    np.testing.assert_allclose(found, np.linalg.solve(ROOTS[0] @ ROOTS[0].T, RIGHT))


@pytest.mark.parametrize("function", [by_factor, by_elimination])
def test_a_cpu_never_gets_a_batch(function):
    gradient = jax.grad(lambda roots: jnp.sum(function(roots, RIGHT)))
    text = jax.jit(jax.vmap(gradient)).lower(np.stack([ROOTS, ROOTS])).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<(.*?)xf64>", text)
    assert shapes and set(shapes) == {"4x4"}


def test_a_hessian_through_a_loop_of_factorizations():
    def root(x):
        def step(value, _):
            return cholesky(value * jnp.ones((1, 1)))[0, 0], None

        return jax.lax.scan(jax.checkpoint(step), x[0], length=2)[0]

    np.testing.assert_allclose(jax.hessian(root)(jnp.ones(2)), [[-3 / 16, 0], [0, 0]])
