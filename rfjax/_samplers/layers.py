"""Independent fields in the regions of one mesh."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._domains.layers import holding, partition
from .._domains.mesh import Mesh
from .._fields.field import RandomField
from .._fields.uncertain import UncertainField
from .._gaussian.errors.measure import larger
from .._utils.arrays import to_indices, traced
from .._utils.checks import as_count, expect
from .._utils.compiling import jit
from .._utils.messages import in_layer, warn
from .._utils.modules import replace
from .._utils.threads import in_parallel
from .base import Sampler, SamplerReport
from .build import Request, build, check_leading
from .one_field import OneField
from .posterior_build import build_mixture
from .posterior_mixture import PosteriorMixture

Layers = Mapping[str, RandomField | UncertainField]
Part = OneField | PosteriorMixture


class Layered(Sampler):
    """One sampler for each region.

    The variables of all layers' parameters come first, then the leading ones, then the rest.
    """

    _parts: tuple[Part, ...]
    _variables: Int[Array, " m"] | None  # where each part's are, unless they simply follow in turn
    _places: Int[Array, " P"]  # where each cell is among the parts' points
    _regions: tuple[str, ...] = eqx.field(static=True)

    @property
    def terms(self) -> int:
        return sum(part.terms for part in self._parts)

    def with_field(self, field: Mapping[str, RandomField]) -> "Layered":
        if not isinstance(field, Mapping) or set(field) != set(self._regions):
            raise TypeError(f"with_field needs a dict with a field for each of {self._regions}.")
        check_names(field)
        parts: list[Part] = []
        for name, part in zip(self._regions, self._parts):
            with in_layer(name):
                parts.append(part.with_field(field[name]))
        return replace(self, report=_worst(self._regions, parts), _parts=tuple(parts))

    @property
    def _outputs(self) -> int:
        return self._places.shape[-1]

    @property
    def _names(self) -> tuple[str, ...]:
        return self._parts[0]._names

    @property
    def _parameter_terms(self) -> int:
        return sum(part._parameter_terms for part in self._parts)

    @property
    def _leading(self) -> int:
        return sum(part._leading for part in self._parts)

    @property
    def _batch_size(self) -> int:
        return min(part._batch_size for part in self._parts)

    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        xi = xi if self._variables is None else xi[:, self._variables]
        own = jnp.split(xi, np.cumsum([part.terms for part in self._parts])[:-1], axis=1)
        values = [part._values(x) for part, x in zip(self._parts, own)]
        return jnp.concatenate(values, axis=1)[:, self._places]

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


def _worst(regions: Iterable[str], parts: list[Part]) -> SamplerReport:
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


def layers_of(sampler: Layered) -> dict[str, Sampler]:
    return dict(zip(sampler._regions, sampler._parts))


def build_part(field: RandomField | UncertainField, where: Any, request: Request) -> Part:
    if isinstance(field, UncertainField):
        return build_mixture(field, where, request)
    return build(field, where, request)


def build_layers(fields: Layers, mesh: Any, request: Request) -> Layered:
    expect("where", mesh, Mesh, "a Mesh with regions, since the field has layers")
    check_names(fields)
    cells = partition(mesh, fields)
    n = next(iter(fields.values())).components
    leading = as_count("leading", request.leading, 0)
    check_leading(leading, n * len(mesh.labels))

    def part(name: str) -> Part:
        with in_layer(name):
            region = mesh.region(name)
            most = min(leading, n * len(region.labels))
            others = tuple(other[name] for other in request.valid_for)
            own = request._replace(leading=most, valid_for=others)
            return build_part(fields[name], region, own)

    parts = in_parallel(part, fields)
    owners = _leading_owners(parts, leading)
    if leading:
        parts = [part._with_leading(int(np.sum(owners == k))) for k, part in enumerate(parts)]
    variables = _variables(parts, owners)
    places = to_indices(np.argsort(np.concatenate(cells)))
    return Layered(_worst(fields, parts), tuple(parts), variables, places, tuple(fields))


def check_names(fields: Layers) -> None:
    if not fields:
        raise ValueError("The dict of layers is empty. Give a field for each region.")
    for name, field in fields.items():
        expect(
            f"The layer {name!r}",
            field,
            RandomField | UncertainField,
            "a RandomField or a Posterior",
        )
    if len({field.names for field in fields.values()}) > 1:
        listed = ", ".join(f"{name!r} has {list(field.names)}" for name, field in fields.items())
        raise ValueError(f"All layers need the same component names in the same order: {listed}.")


def _leading_owners(parts: list[Part], leading: int) -> Int[np.ndarray, " leading"]:
    """The layer of each leading mode.

    The site's modes are its layers', in order of their variances.
    """
    if not leading:
        return np.zeros(0, int)
    variances = [np.asarray(part._leading_variances()) for part in parts]
    owners = np.repeat(np.arange(len(parts)), [len(each) for each in variances])
    return owners[np.argsort(-np.concatenate(variances).astype("f4"), kind="stable")[:leading]]


def _variables(parts: list[Part], owners: Int[np.ndarray, " leading"]) -> Int[Array, " m"] | None:
    """For each variable of each part in turn, its place among those of the whole."""
    layers = np.arange(len(parts))
    parameters = np.repeat(layers, [part._parameter_terms for part in parts])
    if not (len(parameters) or len(owners)):
        return None
    others = np.repeat(layers, [x.terms - x._parameter_terms - x._leading for x in parts])
    return to_indices(np.argsort(np.concatenate([parameters, owners, others]), kind="stable"))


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
