"""Reading a model file. It imports every kernel and marginal, so that a file can name them."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._fields.field import RandomField
from ..._fields.strata import bottom_name, check_names
from ..._gaussian.kriging.drift import Coordinates
from ..._gaussian.readings.observations import Observations
from ..._model.kernels import axis_product, cross, multivariate, scalar  # noqa: F401
from ..._model.kernels.warped import Warped
from ..._model.marginals import bounded, truncated_normal  # noqa: F401
from ..._model.marginals.distributions import Marginal, Normal, takes_trend
from ..._model.marginals.trend import ExponentialTrend, LinearTrend, Trend
from ..._model.parameters.declared import kinds_in_files
from ..._model.surface import Surface
from ..._samplers.choose_method import METHODS, RESCALINGS, ROUTES, check_layered, check_options
from ..._samplers.outputs import Output
from ..._utils.arrays import ArrayLike, to_device
from ..._utils.checks import as_choice, as_parameter, expect, on_host
from ..._utils.limits import require_readable
from ..._utils.messages import warn
from ..._utils.points import as_axes
from ..tables.names_and_numbers import simplify
from ..tables.table import AXES, Table
from . import schema
from .kernel_toml import parameter_table, read_kernel
from .schema import arguments, checked_table, choice, required_keys

GRADIENTS = ("mean_gradient", "std_gradient", "log_mean_gradient", "log_std_gradient")
NOISES = ("noise", "relative_noise")
RARE_SCORE = 3.72  # the normal score of a probability of 1e-4


@dataclasses.dataclass(frozen=True)
class Layer:
    """A `[[layer]]`, a `[[bottom]]` or, with no region, all of a model that has no layers."""

    region: str | None  # or the name that it has among strata
    document: dict[str, Any]
    field: RandomField
    noise: np.ndarray  # of either kind
    conditioning: dict[str, Any]
    fit: dict[str, Any]
    priors: dict[str, Marginal]
    outputs: tuple[Output, ...]
    posterior: dict[str, Any] | None  # its table, which is read only when it is used
    parameters: str | None  # "posterior", "fixed", or None in a file that has had no posterior

    @property
    def is_bottom(self) -> bool:
        return "of" in self.document

    @property
    def component_tables(self) -> list[dict[str, Any]]:
        return _listed(self.document, "component")

    @property
    def units(self) -> list[str]:
        """Those of the components; "" is none."""
        return [table.get("unit", "") for table in self.component_tables]

    @property
    def is_relative(self) -> np.ndarray:
        """For each component, whether its noise is relative."""
        return np.array([bool(table.get("relative_noise")) for table in self.component_tables])

    def noise_in_units(self, table: Table) -> np.ndarray:
        """That of each value of the table. A relative noise is taken at the reading."""
        return self.noise * np.where(self.is_relative, np.nan_to_num(table.values), 1)

    def observations(self, table: Table, noise: ArrayLike | None = None) -> Observations:
        """The table's values, with the layer's noise or another of its kinds."""
        noise = np.asarray(self.noise if noise is None else noise)
        return table.observations(noise * ~self.is_relative, noise * self.is_relative)


@dataclasses.dataclass(frozen=True)
class Model:
    """A model file, read and checked."""

    text: str
    document: dict[str, Any]
    layers: tuple[Layer, ...]
    discretization: dict[str, Any]
    bottoms: tuple[Layer | float, ...] = ()  # of the strata but the last: a field or a level

    @property
    def regions(self) -> list[str]:
        """The layers' names, if they are regions of a mesh."""
        return [x.region for x in self.layers if x.region is not None and "region" in x.document]

    @property
    def strata(self) -> list[str]:
        """The layers' names from the top down, if they are strata."""
        return [x.region for x in self.layers if x.region is not None and "name" in x.document]

    @property
    def parts(self) -> list[Layer]:
        """All that has a field: the layers, and then the bottoms that are no levels."""
        return [*self.layers, *(x for x in self.bottoms if isinstance(x, Layer))]

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the components, and then of the outputs."""
        return self.field.names + tuple(output.name for output in self.layers[0].outputs)

    @property
    def field(self) -> RandomField:
        """The first layer's. All have the same components."""
        return self.layers[0].field


@contextlib.contextmanager
def _inside(place: str) -> Iterator[None]:
    """Name a place in the file in the errors of the block."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from None


def read_model(path: str | os.PathLike[str], needs_bottoms: bool = True) -> Model:
    path = require_readable(path, "model file")
    with _inside(str(path)):
        return model_of(*schema.parse(path), needs_bottoms)


def model_of(text: str, document: dict[str, Any], needs_bottoms: bool = True) -> Model:
    """Without `needs_bottoms` some may be missing, as in the start of a fit."""
    if document.get("format", 1) not in range(1, schema.FORMAT + 1):
        raise ValueError(
            f"it has format {document['format']!r}, and this rfjax reads up to format "
            f"{schema.FORMAT}. Upgrade rfjax."
        )
    layered = "layer" in checked_table(document, schema.SECTIONS)
    layers = _layers(document) if layered else (_layer(None, document, document),)
    model = Model(text, document, layers, _discretization(document, layered))
    return dataclasses.replace(model, bottoms=_bottoms(document, model.strata, needs_bottoms))


def only_part(document: dict[str, Any]) -> Layer:
    """The one layer or bottom of a piece of a model file."""
    if "bottom" not in document:
        return model_of("", document).layers[0]
    return _bottom_field(document["bottom"][0], document)


def bottom_tables(document: dict[str, Any]) -> list[dict[str, Any]]:
    return _listed(document, "bottom") if "bottom" in document else []


def _bottoms(
    document: dict[str, Any], strata: list[str], needs_all: bool
) -> tuple[Layer | float, ...]:
    found: dict[str, Layer | float] = {}
    for k, table in enumerate(bottom_tables(document)):
        with _inside(f"[[bottom]] {_title(table, 'of', k)}"):
            if not strata:
                raise ValueError("it is for strata. Give each [[layer]] a name, and no region.")
            name = str(checked_table(table, [*schema.BOTTOM, "level"], ["of"])["of"])
            if name not in strata[:-1] or name in found:
                raise ValueError(f"each of {strata[:-1]} has one bottom, and the last layer none.")
            if "level" in table:
                level = checked_table(table, ["of", "level"])["level"]
                expect("level", level, int | float, "one number")
                found[name] = float(on_host("level", level))
            else:
                found[name] = _bottom_field(table, document)
    if needs_all and (missing := [name for name in strata[:-1] if name not in found]):
        raise ValueError(
            f'the layer {missing[0]!r} has no bottom. Add a [[bottom]] with of = "{missing[0]}" '
            "and a level or a field, or let rfjax fit --strata find it."
        )
    return tuple(found[name] for name in strata if name in found)


def _bottom_field(table: dict[str, Any], document: dict[str, Any]) -> Layer:
    """The options outside the layers are for the soil, and not for it."""
    outer = {key: x for key, x in document.items() if key in ("parameters", "posterior")}
    bottom = _layer(bottom_name(table["of"]), table, outer)
    if bottom.field.components != 1:
        raise ValueError("it must have one component, its level.")
    return bottom


def _discretization(document: dict[str, Any], layered: bool) -> dict[str, Any]:
    with _inside("[discretization]"):
        table = document.get("discretization", {})
        method = choice(table, "method", METHODS, "auto")
        rescale = choice(table, "rescale", RESCALINGS, "none")
        options = [key for key in table if key not in ("method", "rescale")]
        check_options(method, rescale, options)
        if layered:
            check_layered(method, rescale, options)
        return table | {"method": method, "rescale": rescale}


def _layers(document: dict[str, Any]) -> tuple[Layer, ...]:
    if "correlation" in document or "component" in document:
        raise ValueError("with [[layer]], write [layer.correlation] and [[layer.component]].")
    if "surfaces" in document:
        raise ValueError("with [[layer]], write [layer.surfaces] in each layer that follows one.")
    layers = []
    for k, table in enumerate(_listed(document, "layer")):
        key = "name" if isinstance(table, dict) and "name" in table else "region"
        with _inside(f"[[layer]] {_title(table, key, k)}"):
            if "discretization" in checked_table(table, table):
                raise ValueError("[discretization] is for all layers, and goes outside them.")
            region = checked_table(table, schema.LAYER, [key])[key]
            expect(key, region, str | int, "a name in quotes, or a number")
            layers.append(_layer(str(region), table, document))
    if len({key for x in layers for key in ("name", "region") if key in x.document}) > 1:
        raise ValueError(
            "give every [[layer]] a region of the mesh or, for strata, every one a name."
        )
    if len({layer.region for layer in layers}) < len(layers):
        raise ValueError(f"a region has two layers among {[layer.region for layer in layers]}.")
    check_names({str(layer.region): layer.field for layer in layers})
    if len({tuple(output.name for output in layer.outputs) for layer in layers}) > 1:
        listed = ", ".join(f"{x.region!r} has {[y.name for y in x.outputs]}" for x in layers)
        raise ValueError(f"all layers need the same outputs, in one order: {listed}.")
    return tuple(layers)


def _layer(region: str | None, table: dict[str, Any], outer: dict[str, Any]) -> Layer:
    """One layer. Its own outputs and options override those of the `outer` document."""

    def merged(name: str, keys: tuple[str, ...]) -> dict[str, Any]:
        return checked_table(outer.get(name, {}), keys) | checked_table(table.get(name, {}), keys)

    field, noise = _field(checked_table(table, table, ["correlation", "component"]))
    with _inside("[conditioning]"):
        conditioning = merged("conditioning", schema.CONDITIONING)
        conditioning["method"] = choice(conditioning, "method", ROUTES, "field")
        if isinstance(conditioning.get("unknown_mean"), list):
            conditioning["unknown_mean"] = Coordinates(as_axes(conditioning["unknown_mean"]))
    with _inside("[fit]"):
        fit = merged("fit", schema.FIT)
        as_parameter("spacing", fit.get("spacing", 1), positive=True)
    priors: dict[str, Marginal] = {}
    for source in (outer, table):
        with _inside("[fit.priors]"):
            priors |= dict(_named_priors(source.get("fit", {}).get("priors", {})))
    if priors:
        fit["priors"] = [source.get("fit", {}).get("priors") for source in (outer, table)]
    outputs = _outputs(outer, field.names) | _outputs(table, field.names)
    posterior = _posterior(region, table, outer)
    return Layer(
        region, table, field, noise, conditioning, fit, priors, tuple(outputs.values()), *posterior
    )


def _posterior(
    region: str | None, table: dict[str, Any], outer: dict[str, Any]
) -> tuple[dict[str, Any] | None, str | None]:
    """A layer's `[[posterior]]` if it has one, and whether its parameters are to follow one.

    A fit leaves no layer out, so in a file with any posterior a layer that has none has lost it.
    """
    tables = _listed(outer, "posterior") if "posterior" in outer else []
    own = next((x for x in tables if checked_table(x, x).get("region") == region), None)
    if own and str(own.get("missing")).startswith("the layer has no data"):  # in format 2
        return None, "fixed"
    if not (tables or "parameters" in table or "parameters" in outer):
        return None, None
    return own, choice(outer | table, "parameters", schema.PARAMETERS, "posterior")


def _named_priors(table: Any, prefix: str = "") -> Iterator[tuple[str, Marginal]]:
    """TOML reads a name with dots as nested tables, unless it is in quotes."""
    for name, prior in checked_table(table, table).items():
        if isinstance(prior, dict) and prior and all(isinstance(x, dict) for x in prior.values()):
            yield from _named_priors(prior, f"{prefix}{name}.")
        else:
            with _inside(prefix + name):
                marginal = read_marginal(prior)
            yield prefix + name, marginal


def _outputs(document: dict[str, Any], components: tuple[str, ...]) -> dict[str, Output]:
    outputs: dict[str, Output] = {}
    for k, table in enumerate(_listed(document, "output") if "output" in document else ()):
        with _inside(f"[[output]] {_title(table, 'name', k)}"):
            checked_table(table, schema.OUTPUT, schema.OUTPUT)
            name = table["name"]
            expect("name", name, str, "text in quotes")
            if not name or simplify(name) in map(simplify, [*components, *outputs, *AXES]):
                raise ValueError("its name must differ from the others, and from x, y and z.")
            component = components.index(as_choice("component", table["of"], components))
            with _inside("factor"):
                outputs[name] = Output(name, component, _factor(table["factor"]))
    return outputs


def _factor(value: Any) -> Marginal | float:
    if not isinstance(value, dict):
        return float(as_parameter("factor", value))
    factor = read_marginal(value)
    low, high = np.asarray(factor.from_normal(to_device([-RARE_SCORE, RARE_SCORE])))
    if low < 0 < high:
        warn(
            f"An output's factor, {value}, changes its sign in over one of 10,000 samples. For a "
            'positive factor, set distribution = "lognormal".'
        )
    return factor


def read_marginal(table: Any) -> Marginal:
    """From a table such as `{ distribution = "lognormal", mean = 30, std = 20 }`."""
    kinds = kinds_in_files(Marginal)
    kind = kinds[choice(table, "distribution", kinds, "normal")]
    own = arguments(kind)
    checked_table(table, ["distribution", *own], required_keys(kind))
    return kind(**{own[key]: table[key] for key in own if key in table})


def marginal_table(marginal: Marginal) -> dict[str, Any]:
    return {"distribution": marginal.file_name, **parameter_table(marginal)}


def _listed(document: dict[str, Any], key: str) -> list[Any]:
    """An array of tables. One table by itself counts as an array of one."""
    tables = [document[key]] if isinstance(document[key], dict) else document[key]
    expect(key, tables, list, f"a list of [[{key}]] tables")
    if not tables:
        raise ValueError(f"it needs at least one [[{key}]].")
    return tables


def _title(table: Any, key: str, index: int) -> Any:
    return table.get(key, index + 1) if isinstance(table, dict) else index + 1


def _surfaces(document: dict[str, Any]) -> dict[str, Surface]:
    surfaces = {}
    with _inside("[surfaces]"):
        table = document.get("surfaces", {})
        for name, points in checked_table(table, table).items():
            with _inside(name):
                surfaces[name] = Surface(points)
    return surfaces


def _followed(table: dict[str, Any], surfaces: dict[str, Surface]) -> Surface | None:
    """The surface that the table's key `follows` names."""
    if "follows" not in table:
        return None
    expect("follows", table["follows"], str, "the name of a surface, in quotes")
    if (name := simplify(table["follows"])) not in surfaces:
        raise ValueError(
            f"it follows {table['follows']!r}, which is not among the surfaces {list(surfaces)}. "
            f"Give its points under [surfaces], as in {name} = [[x, y, level], ...]."
        )
    return surfaces[name]


def _field(document: dict[str, Any]) -> tuple[RandomField, np.ndarray]:
    surfaces = _surfaces(document)
    parts = []
    for k, table in enumerate(_listed(document, "component")):
        with _inside(f"[[component]] {_title(table, 'name', k)}"):
            parts.append(_component(table, surfaces))
    names, marginals, means, stds, noise = map(list, zip(*parts))
    if len({simplify(name) for name in [*names, *AXES]}) < len(names) + len(AXES):
        raise ValueError(f"the names {names} must differ from each other and from x, y and z.")
    with _inside("[correlation]"):
        table = checked_table(document["correlation"], document["correlation"])
        gaussian = table.get("gaussian", False)
        kernel = read_kernel(table, len(names))
        if (surface := _followed(table, surfaces)) is not None:
            kernel = Warped(kernel, surface)
    if all(type(marginal) is Normal for marginal in marginals):
        means = [trend or marginal.mean for trend, marginal in zip(means, marginals)]
        stds = [trend or marginal.std for trend, marginal in zip(stds, marginals)]
        return RandomField(kernel, means, stds, names=names), np.array(noise)
    mean, std = (trends if any(trends) else None for trends in (means, stds))
    field = RandomField(kernel, mean, std, marginals, names, gaussian_kernel=gaussian)
    return field, np.array(noise)


def _component(
    table: Any, surfaces: dict[str, Surface]
) -> tuple[str, Marginal, Trend | None, Trend | None, float]:
    """The name, the marginal, the trends of the mean and the std, and the noise."""
    kinds = kinds_in_files(Marginal)
    kind = kinds[choice(table, "distribution", kinds, "normal")]
    own = arguments(kind)
    trends = [*GRADIENTS, "origin", "follows"] if takes_trend(kind) else []
    checked_table(
        table,
        ["name", "distribution", *own, *trends, *NOISES, "unit"],
        ["name", *required_keys(kind)],
    )
    expect("name", table["name"], str, "text in quotes")
    expect("unit", table.get("unit", ""), str, "text in quotes")
    marginal = kind(**{own[key]: table[key] for key in own if key in table})
    frame = table.get("origin"), _followed(table, surfaces)

    def trend(key: str) -> Trend | None:
        if f"log_{key}_gradient" in table:
            if f"{key}_gradient" in table:
                raise ValueError(f"give {key}_gradient or log_{key}_gradient, not both.")
            return ExponentialTrend(table[key], table[f"log_{key}_gradient"], *frame)
        if f"{key}_gradient" not in table:
            return None
        return LinearTrend(table[key], table[f"{key}_gradient"], *frame)

    mean = trend("mean")
    std = trend("std")
    if "follows" in table and not (mean or std):
        raise ValueError(
            "follows is for a trend, and there is none. Give a gradient, or for the correlation "
            "put that key in [correlation]."
        )
    noises = [float(as_parameter(key, table.get(key, 0))) for key in NOISES]
    if min(noises) < 0:
        raise ValueError(f"{NOISES[np.argmin(noises)]} must not be negative, got {min(noises)}.")
    if all(noises):
        raise ValueError("give noise or relative_noise, not both.")
    return table["name"], marginal, mean, std, max(noises)
