"""What every map from ξ to a field at fixed points offers: calls, designs, batches and devices."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._utils.arrays import ArrayLike, float_dtype, to_device, traced, under_jit
from .._utils.backend import device_block_size, on_cpu
from .._utils.checks import as_count, as_numbers
from .._utils.limits import require_memory
from .devices import parts_of_samples, sharding_of_rows
from .draw import Batches, draw_partly
from .names import ROW_WISE

# The default size of a batch of samples. The allocator reuses memory only below 32 MB, and fresh
# memory costs as much as the values that fill it.
BATCH_NUMBERS = 3 * 2**20


def as_variables(xi: Any, terms: int) -> Float[Array, "... m"]:
    """Checked variables in the working precision. An array that is on a device stays there."""
    if not _is_placed(xi):
        xi = as_numbers("xi", xi)
    elif not _is_finite(xi):
        raise ValueError("xi must be finite, and holds NaN or infinity.")
    if xi.shape[-1:] != (terms,):
        raise ValueError(
            f"xi must have shape (..., {terms}), one value per term; got shape {xi.shape}."
        )
    return xi.astype(float_dtype()) if _is_placed(xi) else to_device(xi)


def _is_placed(xi: Any) -> bool:
    """Whether it is a concrete array that should not be moved to the host to be checked."""
    real = isinstance(xi, jax.Array) and not traced(xi) and jnp.issubdtype(xi.dtype, jnp.floating)
    return real and not under_jit() and (xi.committed or not on_cpu())


_is_finite = jax.jit(lambda xi: jnp.isfinite(xi).all())


def at_variables(
    evaluate: Callable[[Array, Any], Array], xi: ArrayLike, terms: int, numbers_each: int
) -> Float[Array, "... P n"]:
    """`evaluate(rows, device)` for ξ of any shape, split over devices as its rows are."""
    xi = as_variables(xi, terms)
    rows = xi if xi.ndim == 2 else xi.reshape(-1, terms)
    device = sharding_of_rows(rows)
    require_samples(len(rows), numbers_each, device)
    values = evaluate(rows, device)
    return values if xi.ndim == 2 else values.reshape(*xi.shape[:-1], *values.shape[1:])


def require_samples(count: int, numbers_each: int, device: Any) -> None:
    """Raise if the samples do not fit in the default device's memory.

    Another device is not checked.
    """
    if device is None:
        work = f"Holding {count:,} samples of {numbers_each:,} values"
        require_memory(2 * count * numbers_each, work, "Use batches(), or fewer samples or points.")


def in_batches(
    evaluate: Callable[[Array, Any], Array], variables: Batches, device: Any
) -> Iterator[Float[Array, "batch P n"]]:
    """Evaluate each batch, and cut the last one to its true size."""
    for xi, rows in variables:
        if rows == len(xi):
            yield evaluate(xi, device)
        elif device is not None:
            yield evaluate(xi[:rows], device)
        elif traced(samples := evaluate(xi, None)) or not on_cpu():
            yield samples[:rows]
        else:  # cut on the host, so that nothing is compiled
            yield jax.device_put(np.asarray(samples)[:rows], samples.sharding)


def check_batches(variables: Batches, numbers_each: int, device: Any) -> Batches:
    """Raise now, and not at the last batch."""
    require_samples(variables.size, numbers_each, device)
    parts = parts_of_samples(device)
    if variables.count % parts or variables.size % parts:
        raise ValueError(
            f"count and batch_size must be multiples of the {parts} devices that share the "
            f"samples, got {variables.count} and {variables.size}."
        )
    return variables


def default_batch(numbers_each: int, device: Any = None) -> int:
    return max(device_block_size(BATCH_NUMBERS) // numbers_each, 1) * parts_of_samples(device)


class FieldMap(eqx.Module):
    """`X = g(μ + H ξ)` at P fixed points."""

    @property
    @abc.abstractmethod
    def terms(self) -> int:
        """The number m of independent standard normal variables."""

    @property
    @abc.abstractmethod
    def _size(self) -> int:
        """The values that one sample holds."""

    @property
    def _covered(self) -> int:
        """The number of variables that a stratified or Sobol' design covers.

        The rest are Monte Carlo.
        """
        return self.terms

    @property
    def _groups(self) -> tuple[tuple[str, int], ...]:
        """What its variables are for, and how many each takes. The field's come last."""
        return (("field", self.terms),)

    @property
    def _batch_size(self) -> int:
        return default_batch(max(self._size, self.terms))

    @abc.abstractmethod
    def _evaluate(self, xi: Float[Array, "S m"], device: Any) -> Float[Array, "S P n"]: ...

    def __call__(self, xi: ArrayLike) -> Float[Array, "... P n"]:
        """The field for given values of the variables.

        Args:
            xi: Standard normal variables, of shape `(..., terms)`.

        Returns:
            The field for each row, of shape `(..., P, n)`.

        Example:
            >>> import rfjax as rf
            >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
            >>> sampler(rf.draw(0, 10, sampler.terms)).shape
            (10, 3, 1)
        """
        return at_variables(self._evaluate, xi, self.terms, self._size)

    def sample(
        self, key: Any, count: int = 1, design: str = "monte_carlo", *, device: Any = None
    ) -> Float[Array, "S P n"]:
        """Draw samples of the field.

        Args:
            key: A seed or a JAX key.
            count: The number S of samples.
            design: How the variables are drawn: one of the designs of `rf.draw`.
            device: A `jax.Device` to work on, or a `NamedSharding` over the samples and the points
                of the result. By default, JAX's own choice.

        Returns:
            The samples, of shape `(S, P, n)`.

        Raises:
            ValueError: If they would not fit in memory. Use `batches` then.

        Example:
            >>> import rfjax as rf
            >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
            >>> sampler.sample(0, count=10).shape
            (10, 3, 1)
        """
        count = as_count("count", count)
        require_samples(count, self._size, device)
        # The variables can take more memory than the samples. They are then drawn in batches.
        large_design = self.terms > 2 * self._size and count * self.terms > 20 * BATCH_NUMBERS
        if large_design and device is None and design in ROW_WISE:
            return jnp.concatenate(list(self.batches(key, count, design)))
        return self._evaluate(draw_partly(key, count, self.terms, design, self._covered), device)

    def batches(
        self,
        key: Any,
        count: int,
        design: str = "monte_carlo",
        *,
        batch_size: int | None = None,
        device: Any = None,
    ) -> Iterator[Float[Array, "batch P n"]]:
        """The samples of `sample`, a batch at a time, in bounded memory.

        Args:
            key: A seed or a JAX key.
            count: The number S of samples.
            design: How the variables are drawn: one of the designs of `rf.draw`.
            batch_size: The samples in each batch. By default, as many as suit the device's memory.
            device: A `jax.Device` to work on, or a `NamedSharding` over the samples and the points
                of the result. By default, JAX's own choice.

        Returns:
            An iterator over arrays of shape `(batch, P, n)`.

        Example:
            >>> import rfjax as rf
            >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
            >>> [len(batch) for batch in sampler.batches(0, count=10, batch_size=4)]
            [4, 4, 2]
        """
        size = self._batch_size * parts_of_samples(device) if batch_size is None else batch_size
        variables = Batches(key, count, self.terms, design, size, self._covered)
        return in_batches(self._evaluate, check_batches(variables, self._size, device), device)


def batching(field_map: FieldMap) -> tuple[int, int]:
    """The default size of a batch, and the variables that a design covers."""
    return field_map._batch_size, field_map._covered
