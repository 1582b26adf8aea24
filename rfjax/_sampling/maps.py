"""What every map from ξ to a field at fixed points offers: calls, designs, batches and devices."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, to_device, traced
from .._checks import as_count, as_numbers
from .._limits import require_memory
from .designs import ROW_WISE, Batches, draw_partly

BATCH_NUMBERS = 2**23  # the default size of a batch of samples: 64 MB in float64


def as_variables(xi: Numbers, terms: int) -> Float[Array, "... m"]:
    xi = as_numbers("xi", xi)
    if xi.shape[-1:] != (terms,):
        raise ValueError(
            f"xi must have shape (..., {terms}), one value per term; got shape {xi.shape}."
        )
    return to_device(xi)


def require_samples(count: int, numbers_each: int) -> None:
    require_memory(
        2 * count * numbers_each,
        f"Holding {count:,} samples of {numbers_each:,} values",
        "Use batches(), or fewer samples or points.",
    )


def first_rows(samples: Array, count: int) -> Array:
    """The first `count` rows, cut on the host so that nothing is compiled."""
    if count == len(samples):
        return samples
    if traced(samples):
        return samples[:count]
    return jax.device_put(np.asarray(samples)[:count], samples.sharding)


class FieldMap(eqx.Module):
    """`X = g(μ + H ξ)` at P fixed points."""

    @property
    @abc.abstractmethod
    def terms(self) -> int: ...

    @property
    @abc.abstractmethod
    def _size(self) -> int:
        """The values that one sample holds."""

    @property
    def _covered(self) -> int:
        """The variables that a stratified or Sobol' design is for. The rest are Monte Carlo."""
        return self.terms

    @property
    def _batch_size(self) -> int:
        return max(BATCH_NUMBERS // max(self._size, self.terms), 1)

    @abc.abstractmethod
    def _evaluate(self, xi: Float[Array, "S m"], device: Any) -> Float[Array, "S P n"]: ...

    def __call__(self, xi: Numbers) -> Float[Array, "... P n"]:
        """The field for each row of `xi`, which has shape `(..., terms)`."""
        xi = as_variables(xi, self.terms)
        values = self._evaluate(xi.reshape(-1, self.terms), None)
        return values if xi.ndim == 2 else values.reshape(*xi.shape[:-1], *values.shape[1:])

    def sample(
        self, key: Any, count: int = 1, design: str = "monte_carlo", *, device: Any = None
    ) -> Float[Array, "S P n"]:
        """`count` samples. `device` is a `jax.Device`, or a `NamedSharding` of the result."""
        count = as_count("count", count)
        if device is None:  # refuse before the variables are drawn
            require_samples(count, self._size)
        outgrown = self.terms > 2 * self._size and count * self.terms > 8 * BATCH_NUMBERS
        if outgrown and device is None and design in ROW_WISE:
            return jnp.concatenate(list(self.batches(key, count, design)))
        return self._evaluate(draw_partly(key, count, self.terms, design, self._covered), device)

    def batches(
        self,
        key: Any,
        count: int,
        design: str = "monte_carlo",
        *,
        batch_size: int | None = None,
    ) -> Iterator[Float[Array, "batch P n"]]:
        """The samples of `sample`, a batch at a time, in bounded memory."""
        size = self._batch_size if batch_size is None else batch_size
        variables = Batches(key, count, self.terms, design, size, self._covered)
        return (first_rows(self._evaluate(xi, None), rows) for xi, rows in variables)


def batching(field_map: FieldMap) -> tuple[int, int]:
    """The default size of a batch, and the variables that a design covers."""
    return field_map._batch_size, field_map._covered
