"""Outputs: components times factors, as from a cone resistance to an undrained strength."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.marginals.distributions import Marginal
from .._utils.arrays import to_device, to_indices
from .._utils.modules import replace
from .base import Sampler


class Output(NamedTuple):
    """One output in one layer."""

    name: str
    component: int
    factor: Marginal | float


class WithOutputs(Sampler):
    """The sampler of a model file: with any outputs beside its components, and its own region.

    Each uncertain factor has one variable, after those of the parameters. A factor's error is the
    same all through a layer, so it does not average out.
    """

    _sampler: Sampler
    _layers: Int[Array, " P"]  # of each point
    _factors: tuple[tuple[Marginal | Float[Array, ""], ...], ...]  # by output, and then by layer
    _components: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # likewise
    _output_names: tuple[str, ...] = eqx.field(static=True)
    _region_name: str | None = eqx.field(static=True)

    @property
    def terms(self) -> int:
        return self._sampler.terms + sum(self._factor_terms)

    def with_field(self, field: Any) -> "WithOutputs":
        sampler = self._sampler.with_field(field)
        return replace(self, report=sampler.report, _sampler=sampler)

    @property
    def _factor_terms(self) -> list[int]:
        return [sum(isinstance(x, Marginal) for x in factors) for factors in self._factors]

    @property
    def _groups(self) -> tuple[tuple[str, int], ...]:
        *parameters, field = self._sampler._groups
        sizes = zip(self._output_names, self._factor_terms)
        return (*parameters, *((f"factor of {name}", size) for name, size in sizes if size), field)

    @property
    def _region(self) -> str | None:
        return self._region_name

    @property
    def _covered(self) -> int:
        return self._sampler._covered + sum(self._factor_terms)

    @property
    def _outputs(self) -> int:
        return self._sampler._outputs

    @property
    def _names(self) -> tuple[str, ...]:
        return self._sampler._names + self._output_names

    @property
    def _batch_size(self) -> int:
        return self._sampler._batch_size

    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        if not self._output_names:
            return self._sampler._values(xi)
        first = self._sampler._parameter_terms
        before, own, after = jnp.split(xi, [first, first + sum(self._factor_terms)], axis=1)
        values = self._sampler._values(jnp.hstack([before, after]))
        variables = iter(own.T)
        outputs = []
        for factors, components in zip(self._factors, self._components):
            drawn = [
                x.from_normal(next(variables)) if isinstance(x, Marginal) else jnp.full(len(xi), x)
                for x in factors
            ]
            sources = values[:, jnp.arange(self._outputs), jnp.array(components)[self._layers]]
            outputs.append(jnp.stack(drawn, axis=1)[:, self._layers] * sources)
        return jnp.concatenate([values, jnp.stack(outputs, axis=-1)], axis=-1)

    def _covariance(self, index: Int[Array, " k"]) -> Float[Array, "k n P n"]:
        return self._sampler._covariance(index)


def with_outputs(
    sampler: Sampler,
    outputs: Sequence[Sequence[Output]],
    layers: Int[np.ndarray, " P"],
    region: str | None = None,
) -> WithOutputs:
    """`outputs` has the same names for each layer, and `layers` says which holds each point."""
    by_name = list(zip(*outputs))
    factors = tuple(
        tuple(x.factor if isinstance(x.factor, Marginal) else to_device(x.factor) for x in each)
        for each in by_name
    )
    components = tuple(tuple(x.component for x in each) for each in by_name)
    names = tuple(each[0].name for each in by_name)
    owners = to_indices(layers)
    return WithOutputs(sampler.report, sampler, owners, factors, components, names, region)
