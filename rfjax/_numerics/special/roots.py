"""Roots of increasing functions, element by element."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._utils.arrays import float_dtype
from ..linalg.arithmetic import safe_divide


def solve_increasing(
    function: Callable[[Array], Array], lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Bisect `function` to 0. Derivatives come from the implicit function theorem."""

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            above = function(middle) > 0
            return jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])

        # One halving for each binary digit, and 8 more for a bracket that is wider than the root.
        steps = jnp.finfo(float_dtype()).nmant + 8
        return jax.lax.fori_loop(0, steps, halve, jax.lax.stop_gradient((lower, upper)))[1]

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        return y * safe_divide(1, linear(jnp.ones_like(y)))

    return jax.lax.custom_root(function, lower, bisect, divide)


def fixed_point(newton: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Repeat a Newton step about `steps` times. Only the last three are differentiated.

    Each differentiated step doubles the number of exact derivatives, so three give seven.
    """

    def repeat(x: Array, count: int) -> Array:
        return jax.lax.fori_loop(0, count, lambda _, x: newton(x), x)

    return repeat(jax.lax.stop_gradient(repeat(start, steps - 2)), 3)
