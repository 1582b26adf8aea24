"""What every map from ξ to a field at fixed points offers: calls, designs, batches and devices."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._utils.arrays import ArrayLike, float_dtype, to_device, traced, under_jit
from ..._utils.backend import on_cpu
from ..._utils.checks import as_count, as_numbers
from ..._utils.modules import HashedByIdentity
from .batches import SHARED_PASS, Batches, chosen_batch, default_batch, require_samples
from .devices import Evaluator, device_of_rows, evaluate, placed, working_on
from .draw import Design, design_of, first_rows, named_key
from .mapping import all_samples, mapped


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
    """`evaluate(rows, device)` for ξ of any shape, on the devices that hold its rows."""
    xi = as_variables(xi, terms)
    rows = xi if xi.ndim == 2 else xi.reshape(-1, terms)
    device = device_of_rows(rows)
    require_samples(len(rows), numbers_each, device)
    values = evaluate(rows, device)
    return values if xi.ndim == 2 else values.reshape(*xi.shape[:-1], *values.shape[1:])


class FieldMap(HashedByIdentity):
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
    def _region(self) -> str | None:
        """The part of a site that it draws, if that must be independent of others for one seed."""
        return None

    @property
    def _groups(self) -> tuple[tuple[str, int], ...]:
        """What its variables are for, and how many each takes. The field's come last."""
        return (("field", self.terms),)

    @property
    def _batch_size(self) -> int:
        """A basis has `terms` samples' worth of numbers, so twice as many samples have room."""
        larger = 1 if on_cpu() else 4  # A GPU's product is fastest from about a thousand rows.
        return default_batch(max(self._size, self.terms), min(2 * self.terms, SHARED_PASS), larger)

    @property
    @abc.abstractmethod
    def _evaluator(self) -> Evaluator:
        """The map from rows of variables to samples."""

    def _evaluate(self, xi: Float[Array, "S m"], device: Any) -> Float[Array, "S P n"]:
        return placed(evaluate, self._evaluator, device)(xi)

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
            ValueError: If they would not fit in memory. Use `map` or `batches` then.

        Example:
            >>> import rfjax as rf
            >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
            >>> sampler.sample(0, count=10).shape
            (10, 3, 1)
        """
        count = as_count("count", count)
        require_samples(count, self._size, device)
        with working_on(device):
            variables = design_for(self, key, count, design)
            if device is None and count > self._batch_size:
                return all_samples(self._evaluator, variables, count, self._batch_size)
            return self._evaluate(first_rows(variables, count), device)

    def map(
        self,
        function: Callable[[Float[Array, "batch P n"]], PyTree[Array]],
        key: Any,
        count: int,
        design: str = "monte_carlo",
        *,
        batch_size: int | None = None,
        device: Any = None,
    ) -> PyTree[Array]:
        """`function(self.sample(key, count, design))`, without ever holding all the samples.

        Drawing and reducing are one compiled loop over batches. Only the results take memory.

        Args:
            function: A JAX function from samples `(batch, P, n)` to an array, or a pytree of
                arrays, with a first axis of `batch`. It must treat each sample by itself: a
                result may not depend on the other samples, on their number, or on random numbers.
            key: A seed or a JAX key.
            count: The number S of samples.
            design: How the variables are drawn: one of the designs of `rf.draw`.
            batch_size: The most samples in a batch. By default, as many as suit the device. Lower
                it if the function needs much more memory than the samples do.
            device: A `jax.Device` to work on, or a `NamedSharding` over the samples and the points.
                The function always gets whole fields, and the results are split by samples.

        Returns:
            The function's results for all samples, with a first axis of S.

        Raises:
            TypeError: If JAX cannot compile the function. Use `batches` then.
            ValueError: If the function drops the first axis, or is seen to mix the samples. Under
                a JAX transformation, the latter makes its floating-point results NaN.

        Example:
            >>> import rfjax as rf
            >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
            >>> sampler.map(lambda fields: fields.max(axis=1), 0, count=1000).shape
            (1000, 1)
        """
        if not callable(function):
            raise TypeError(f"map takes a function first, then the key; got {function!r:.60}.")
        with working_on(device):
            batches = self._batches(key, count, design, batch_size, device, least=2)
            arguments = batches.design, len(batches.rows), batches.size, device
            return mapped(function, self._evaluator, *arguments)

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
        with working_on(device):
            batches = self._batches(key, count, design, batch_size, device)
            return batches.fields(self._evaluator, device)

    def _batches(
        self, key: Any, count: int, design: str, size: int | None, device: Any, least: int = 1
    ) -> Batches:
        count = as_count("count", count)
        size = chosen_batch(size, max(self._batch_size, least), count, device)
        require_samples(size, self._size, device)
        return Batches(design_for(self, key, count, design), range(count), size)


def evaluator_of(field_map: FieldMap) -> Evaluator:
    return field_map._evaluator


def design_for(field_map: FieldMap, key: Any, count: int, design: str) -> Design:
    """The variables that a seed gives it."""
    key = named_key(key, field_map._region)
    return design_of(key, count, field_map.terms, design, field_map._covered)


def batch_size_of(field_map: FieldMap) -> int:
    return field_map._batch_size
