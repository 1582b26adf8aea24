"""Writing a fitted field back as a model file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tomlkit

from ..._fields.field import RandomField
from ..._model.marginals.distributions import Normal
from ..._model.marginals.trend import ExponentialTrend, Trend
from ..._model.surface import flattened_on_host
from ..._utils.modules import replace
from .kernel_toml import kernel_table
from .model import Layer, Model, bottom_tables, marginal_table
from .schema import FORMAT


class Fitted(NamedTuple):
    field: RandomField
    noise: Any
    centre: np.ndarray  # a point among the data


def model_text(start: Model, layers: Sequence[str], posteriors: Sequence[str] = ()) -> str:
    """The text of a model file, from that of its layers and that of their posteriors."""
    head = tomlkit.dumps({"format": FORMAT})
    options = tomlkit.dumps(_options(start.document))
    return "\n".join(filter(None, [head, *layers, options, *posteriors]))


def levels_text(model: Model) -> str:
    """The bottoms that are levels."""
    levels = [table for table in bottom_tables(model.document) if "level" in table]
    return tomlkit.dumps({"bottom": levels}) if levels else ""


def layer_text(layer: Layer, fit: Fitted, parameters: str | None = None) -> str:
    """`parameters` says whether the layer is to have a posterior, so that its loss shows."""
    tables = ({"parameters": parameters} if parameters else {}) | _field_tables(layer, *fit)
    document = tomlkit.document()  # It keeps the order of the tables, which `dumps` does not.
    if layer.region is None:
        document.update(tables)
    else:
        key = next(key for key in ("of", "name", "region") if key in layer.document)
        table = tomlkit.table().add(key, str(layer.document[key]))
        table.update(tables | _options(layer.document))
        (listed := tomlkit.aot()).append(table)
        document["bottom" if layer.is_bottom else "layer"] = listed
    return document.as_string()


def _field_tables(
    layer: Layer, field: RandomField, noise: Any, centre: np.ndarray
) -> dict[str, Any]:
    correlation = kernel_table(field.kernel) | ({"gaussian": True} if field.gaussian_kernel else {})
    correlation |= _follows(layer.document["correlation"])
    noise = np.broadcast_to(noise, field.components)
    components = []
    for i, (start, is_relative) in enumerate(zip(layer.component_tables, layer.is_relative)):
        optional = {
            "relative_noise" if is_relative else "noise": float(noise[i]),
            "unit": start.get("unit"),
        }
        given = {key: value for key, value in optional.items() if value}
        components.append(component_table(field, i, centre) | _follows(start) | given)
    return {"correlation": correlation, "component": components}


def _follows(table: dict[str, Any]) -> dict[str, Any]:
    return {"follows": table["follows"]} if "follows" in table else {}


def _options(document: dict[str, Any]) -> dict[str, Any]:
    names = ("surfaces", "output", "discretization", "conditioning", "fit")
    return {name: document[name] for name in names if name in document}


def component_table(field: RandomField, i: int, centre: np.ndarray) -> dict[str, Any]:
    """The `[[component]]` table of component i. A trend's origin may move to `centre`."""
    marginal: Any = field.marginals[i] if field.marginals else Normal(0, 1)
    table = {"name": field.names[i], **marginal_table(marginal)}
    parts = {"mean": field.mean, "std": field.std}
    own: dict[str, Any] = {key: part[i] for key, part in parts.items() if part is not None}  # type: ignore[index]
    trends = {key: part for key, part in own.items() if isinstance(part, Trend)}
    table |= {key: float(x) for key, x in own.items() if x is not None and key not in trends}
    if not trends:
        return table
    # The file states a mean and a std at the origin, so both must be valid there.
    first = next(iter(trends.values()))
    origin = np.array(first.origin)
    positive = [
        trend for key, trend in trends.items() if key == "std" or marginal._trend == "scale"
    ]
    if not all(trend.intercept > 0 for trend in positive):
        origin = flattened_on_host(first.surface, centre[None])[0]
    for key, trend in trends.items():
        table[key] = float(replace(trend, surface=None)(origin))
        prefix = "log_" if isinstance(trend, ExponentialTrend) else ""
        table[f"{prefix}{key}_gradient"] = np.asarray(trend.gradient).tolist()
    if marginal._trend == "scale" and "std" not in trends:
        table["std"] = table["mean"] * float(marginal.std / marginal.mean)
    return table | {"origin": origin.tolist()}
