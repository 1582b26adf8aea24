"""Independent fields as one sampler, and those in the regions of one mesh."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._domains.layers import holding, partition
from .._domains.mesh import Mesh
from .._fields.field import RandomField
from .._fields.strata import check_names
from .._fields.uncertain import UncertainField
from .._gaussian.errors.measure import larger
from .._utils.arrays import to_indices, traced
from .._utils.checks import as_count, expect
from .._utils.compiling import jit
from .._utils.messages import in_layer, warn
from .._utils.modules import replace
from .._utils.threads import in_parallel
from .base import Extend, Sampler, SamplerReport, ValuesAndLayers, unchanged
from .build import Request, build, check_leading
from .one_field import OneField
from .posterior_build import build_mixture
from .posterior_mixture import PosteriorMixture

Layers = Mapping[str, RandomField | UncertainField]
Part = OneField | PosteriorMixture


class Joined(Sampler):
    """Independent samplers as one: those of the layers, and then those of any boundaries.

    The variables of the layers' parameters come first, then the boundaries', then the leading ones,
    then the rest.
    """

    _parts: tuple[Part, ...]
    _variables: Int[Array, " m"] | None  # where each part's are, unless they simply follow in turn
    _regions: tuple[str, ...] = eqx.field(static=True)  # the names of the layers

    @property
    def terms(self) -> int:
        return sum(part.terms for part in self._parts)

    @property
    def _names(self) -> tuple[str, ...]:
        return self._parts[0]._names

    @property
    def _parameter_terms(self) -> int:
        return sum(_first_terms(self._parts, len(self._regions)))

    @property
    def _leading(self) -> int:
        return sum(part._leading for part in self._parts)

    @property
    def _batch_size(self) -> int:
        return min(part._batch_size for part in self._parts)

    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        return self._by_layer(xi, unchanged)[0]

    def _split(self, xi: Float[Array, "S m"]) -> list[Array]:
        """Each part's variables."""
        xi = xi if self._variables is None else xi[:, self._variables]
        return jnp.split(xi, np.cumsum([part.terms for part in self._parts])[:-1], axis=1)

    def _with_fields(self, fields: Mapping[str, RandomField]) -> Self:
        """With a field for each part in turn."""
        parts: list[Part] = []
        for (name, field), part in zip(fields.items(), self._parts):
            with in_layer(name):
                parts.append(part.with_field(field))
        return replace(self, report=worst(fields, parts), _parts=tuple(parts))


class Layered(Joined):
    """One sampler for each region of a mesh."""

    _places: Int[Array, " P"]  # where each cell is among the parts' points

    def with_field(self, field: Mapping[str, RandomField]) -> "Layered":
        if not isinstance(field, Mapping) or set(field) != set(self._regions):
            raise TypeError(f"with_field needs a dict with a field for each of {self._regions}.")
        check_names(field)
        return self._with_fields({name: field[name] for name in self._regions})

    @property
    def _outputs(self) -> int:
        return self._places.shape[-1]

    def _by_layer(self, xi: Float[Array, "S m"], extend: Extend) -> ValuesAndLayers:
        own = enumerate(zip(self._parts, self._split(xi)))
        values = jnp.concatenate([extend(k, part._values(x)) for k, (part, x) in own], axis=1)
        ends = np.cumsum([part._outputs for part in self._parts])
        layers = jnp.sum(self._places[:, None] >= ends, axis=1, dtype="int32")
        return values[:, self._places], jnp.broadcast_to(layers, (len(xi), self._outputs))

    @jit
    def _covariance(self, index: Int[Array, " k"]) -> Float[Array, "k n P n"]:
        rows = self._places[index]
        blocks = []
        for part in self._parts:
            inside = (rows >= 0) & (rows < part._outputs)
            block = part._covariance(jnp.where(inside, rows, 0))
            blocks.append(jnp.where(inside[:, None, None, None], block, 0))
            rows -= part._outputs
        return jnp.concatenate(blocks, axis=2)[:, :, self._places]


def worst(regions: Iterable[str], parts: Sequence[Part]) -> SamplerReport:
    """One report for all layers, with the largest errors."""
    reports = [part.report for part in parts]
    averages = [report.average_error for report in reports if report.average_error is not None]
    return SamplerReport(
        "; ".join(f"{name}: {report.method}" for name, report in zip(regions, reports)),
        functools.reduce(larger, [report.variance_error for report in reports]),
        functools.reduce(larger, [report.covariance_error for report in reports]),
        functools.reduce(larger, averages),
        "; ".join(f"{name}: {report.checked}" for name, report in zip(regions, reports)),
    )


def layers_of(sampler: Joined) -> dict[str, Sampler]:
    return dict(zip(sampler._regions, sampler._parts))


def build_part(field: RandomField | UncertainField, where: Any, request: Request) -> Part:
    if isinstance(field, UncertainField):
        return build_mixture(field, where, request)
    return build(field, where, request)


def build_layers(fields: Layers, mesh: Any, request: Request) -> Layered:
    expect("where", mesh, Mesh, "a Mesh with regions, since the field has layers")
    check_names(fields)
    cells = partition(mesh, fields)
    parts, variables = joined(fields, [mesh.region(name) for name in fields], request)
    places = to_indices(np.argsort(np.concatenate(cells)))
    return Layered(worst(fields, parts), parts, variables, tuple(fields), places)


def joined(
    fields: Layers,
    places: Sequence[Mesh | np.ndarray],
    request: Request,
    boundaries: Sequence[Part] = (),
) -> tuple[tuple[Part, ...], Int[Array, " m"] | None]:
    """The parts of a `Joined` with each layer at its own places, and the order of its variables."""
    n = next(iter(fields.values())).components
    sizes = [n * len(x.labels if isinstance(x, Mesh) else x) for x in places]
    leading = as_count("leading", request.leading, 0)
    check_leading(leading, sum(sizes))

    def part(layer: tuple[str, Any, int]) -> Part:
        name, where, size = layer
        with in_layer(name):
            others = tuple(other[name] for other in request.valid_for)
            own = request._replace(leading=min(leading, size), valid_for=others)
            return build_part(fields[name], where, own)

    parts = in_parallel(part, zip(fields, places, sizes))
    owners = _leading_owners(parts, leading)
    if leading:
        parts = [part._with_leading(int(np.sum(owners == k))) for k, part in enumerate(parts)]
    parts += boundaries
    return tuple(parts), _variables(parts, _first_terms(parts, len(fields)), owners)


def _first_terms(parts: Sequence[Part], layers: int) -> list[int]:
    return [x._parameter_terms for x in parts[:layers]] + [x.terms for x in parts[layers:]]


def _leading_owners(parts: list[Part], leading: int) -> Int[np.ndarray, " leading"]:
    """The layer of each leading mode.

    The site's modes are its layers', in order of their variances.
    """
    if not leading:
        return np.zeros(0, int)
    variances = [np.asarray(part._leading_variances()) for part in parts]
    owners = np.repeat(np.arange(len(parts)), [len(each) for each in variances])
    return owners[np.argsort(-np.concatenate(variances).astype("f4"), kind="stable")[:leading]]


def _variables(
    parts: list[Part], firsts: list[int], owners: Int[np.ndarray, " leading"]
) -> Int[Array, " m"] | None:
    """For each variable of each part in turn, its place among those of the whole."""
    if not (sum(firsts) or len(owners)):
        return None
    rest = [part.terms - first - part._leading for part, first in zip(parts, firsts)]
    before, after = (np.repeat(np.arange(len(parts)), counts) for counts in (firsts, rest))
    return to_indices(np.argsort(np.concatenate([before, owners, after]), kind="stable"))


def check_data(fields: Layers, mesh: Mesh) -> None:
    """Warn of a layer that is conditioned on readings from another."""
    meshes = {name: mesh.region(name) for name in fields}
    for name, field in fields.items():
        if field.observations is None or traced(field):
            continue
        order = [name, *(other for other in meshes if other != name)]
        found = holding([meshes[each] for each in order], field.observations.points)
        if count := np.sum(found > 0):
            warn(
                f"{count:,} of the observations of {name!r} lie in other layers, so its mean may "
                "be wrong and its spread too small. Keep those for which "
                f"mesh.region({name!r}).contains(points) holds."
            )
