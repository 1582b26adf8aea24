"""The sampler of strata: each sample's boundaries decide which layer gives a point its value."""

import itertools
from collections.abc import Sequence
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._fields.field import RandomField
from .._fields.strata import Source, Strata, bottom_name
from .._gaussian.cell_averages import CellRule, cell_means
from .._utils.arrays import stop_gradient, to_device, traced
from .._utils.compiling import jit_small
from .._utils.modules import replace
from .base import Extend, ValuesAndLayers
from .layers import Joined, Part
from .one_field import OneField

# `with_field` draws this many boundaries, and refuses if at some point more than this share of them
# bring a layer that is not drawn there. The sampler's own bottoms all but never do.
CHECK_SAMPLES = 128
MOST_BORROWED = 0.08
LEAST_OVERLAP = 1e-6  # which gives a layer a mean in a cell that it does not hold


class Boundaries(eqx.Module):
    """Where the bottoms cut the outputs. Those are points, or cells that consist of columns."""

    # For each bottom its level or, if it is drawn, each column's place among its sampler's points.
    bottoms: tuple[Float[Array, ""] | Int[Array, " C"], ...]
    levels: Float[Array, " C"]
    heights: Float[Array, " C"] | None
    cells: CellRule | None

    def above(self, drawn: Sequence[Float[Array, "S places 1"]], count: int) -> list[Array]:
        """For each layer, the share `(S, P)` of each output that it and those above it hold."""
        surfaces = iter(drawn)
        shares = []
        for bottom in self.bottoms:
            level = next(surfaces)[:, bottom, 0] if bottom.ndim else bottom[None, None]
            rise = self.levels - level
            if self.cells is None or self.heights is None:
                shares.append((rise > 0).astype(rise.dtype))
            else:
                shares.append(jax.vmap(self.cells)(jnp.clip(rise / self.heights + 0.5, 0, 1)))
        shape = count, len(self.levels) if self.cells is None else self.cells.count
        shares.append(jnp.ones(shape))
        return [jnp.broadcast_to(x, shape) for x in itertools.accumulate(shares, jnp.maximum)]


class Placement(eqx.Module):
    """Where one layer is drawn."""

    outputs: Int[Array, " p"]
    sources: Int[Array, " P"]  # for each output, the one of those whose value it takes
    # With averages: from and to which share of its cell, from the top, each point's piece reaches.
    spans: Float[Array, "2 Q"] | None

    def values(
        self, part: Part, xi: Float[Array, "S m"], top: Array, bottom: Array
    ) -> Float[Array, "S p n"]:
        """At its outputs. An average is over the layer's own part of the cell."""
        if self.spans is None:
            return part._values(xi)
        own = central(part)
        cells = own._linear.cells
        assert cells is not None
        rows = self.outputs[cells.cell]
        first, last = self.spans
        overlaps = jnp.minimum(bottom[:, rows], last) - jnp.maximum(top[:, rows], first)
        weights = jnp.maximum(overlaps, LEAST_OVERLAP)[..., None]
        total = jax.vmap(cells)
        values = _at_its_points(part)._values(xi)
        return cell_means(own._transform, values, lambda x: total(weights * x) / total(weights))


def central(part: Part) -> OneField:
    """The sampler that holds the part's structure."""
    return part if isinstance(part, OneField) else part._centre


def _at_its_points(part: Part) -> Part:
    """A sampler of averages, as one of the points that those are taken over."""
    if isinstance(part, OneField):
        return replace(part, _linear=replace(part._linear, cells=None))
    linears = None if part._linears is None else replace(part._linears, cells=None)
    return replace(part, _centre=_at_its_points(part._centre), _linears=linears)


def sources_of(strata: Strata) -> dict[str, Source]:
    """What each part of its sampler draws, by name."""
    bottoms = zip(map(bottom_name, strata.layers), strata.bottoms)
    return strata.layers | {name: x for name, x in bottoms if isinstance(x, Source)}


def check_same_form(name: str, strata: object, layers: Sequence[str], drawn: list[bool]) -> Strata:
    """`drawn` says which of the bottoms are no levels."""
    if (
        not isinstance(strata, Strata)
        or list(strata.layers) != list(layers)
        or [isinstance(bottom, Source) for bottom in strata.bottoms] != drawn
    ):
        raise TypeError(
            f"{name} needs Strata with the layers {list(layers)}, whose bottoms are levels and "
            "fields where the sampler's own are."
        )
    return strata


class Stratified(Joined):
    """One sampler for each layer, and one for each uncertain bottom."""

    _boundaries: Boundaries
    _placements: tuple[Placement, ...]
    _gate: Float[Array, ""]  # 1, or NaN if `with_field` has refused under a transformation

    def with_field(self, field: Strata) -> "Stratified":
        own = self._boundaries.bottoms
        check_same_form("with_field", field, self._regions, [bool(x.ndim) for x in own])
        bottoms = tuple(old if old.ndim else new for old, new in zip(own, field.bottoms))
        fields: dict[str, RandomField] = sources_of(field)  # type: ignore[assignment]
        result = replace(
            self._with_fields(fields), _boundaries=replace(self._boundaries, bottoms=bottoms)
        )
        borrowed = _most_borrowed(stop_gradient(result))
        if traced(borrowed):
            return replace(result, _gate=jnp.where(borrowed <= MOST_BORROWED, 1, jnp.nan))
        if borrowed > MOST_BORROWED:
            raise ValueError(
                "These bottoms take a layer to points at which this sampler does not draw it. "
                "Build it with rf.sampler(strata, where, valid_for=[...]), and list the extreme "
                "strata there."
            )
        return result

    def _covariance(self, index: Array) -> NoReturn:
        raise TypeError(
            "With strata a point's layer may differ between samples, so there is no one Gaussian "
            "field, and no such covariance. Take it from samples, or sample one layer's field."
        )

    @property
    def _outputs(self) -> int:
        return self._placements[0].sources.shape[-1]

    @property
    def _strata(self) -> tuple[str, ...]:
        return self._regions

    @property
    def _groups(self) -> tuple[tuple[str, int], ...]:
        boundaries = sum(part.terms for part in self._parts[len(self._regions) :])
        first = {"parameters": self._parameter_terms - boundaries, "boundaries": boundaries}
        rest = ("field", self.terms - self._parameter_terms)
        return (*((name, size) for name, size in first.items() if size), rest)

    def _above(self, variables: Sequence[Array], count: int) -> list[Array]:
        """See `Boundaries.above`. The variables are those of each bottom that is drawn."""
        bottoms = self._parts[len(self._regions) :]
        return self._boundaries.above([x._values(own) for x, own in zip(bottoms, variables)], count)

    def _by_layer(self, xi: Float[Array, "S m"], extend: Extend) -> ValuesAndLayers:
        own = self._split(xi)
        above = self._above(own[len(self._regions) :], len(xi))
        mixed = jnp.zeros(())
        largest = top = jnp.zeros_like(above[0])
        layers = jnp.zeros(top.shape, "int32")
        for k, (placement, bottom) in enumerate(zip(self._placements, above)):
            values = extend(k, placement.values(self._parts[k], own[k], top, bottom))
            share = bottom - top
            # Far from its layer, an exponential trend may overflow.
            values = jnp.where(share[..., None] > 0, values[:, placement.sources], 0)
            mixed += share[..., None] * values
            layers = jnp.where(share > largest, k, layers)
            largest = jnp.maximum(share, largest)
            top = bottom
        return self._gate * mixed, layers


@jit_small
def _most_borrowed(sampler: Stratified) -> Float[Array, ""]:
    """The largest chance that an output takes its value from another."""
    random = np.random.default_rng(0)
    bottoms = sampler._parts[len(sampler._regions) :]
    variables = [to_device(random.standard_normal((CHECK_SAMPLES, x.terms))) for x in bottoms]
    shares = jnp.diff(jnp.stack(sampler._above(variables, CHECK_SAMPLES)), axis=0, prepend=0.0)
    own = jnp.stack([x.outputs[x.sources] for x in sampler._placements])
    return jnp.max(jnp.sum(shares.mean(axis=1) * (own != jnp.arange(own.shape[1])), axis=0))
