"""Writing a fitted field back as a model file."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from ..._fields.field import RandomField
from ..._model.marginals.distributions import Normal
from ..._model.marginals.trend import ExponentialTrend, Trend
from .kernel_toml import kernel_table
from .model import Layer, Model, marginal_table
from .schema import FORMAT


class Fitted(NamedTuple):
    field: RandomField
    noise: Any
    centre: np.ndarray  # a point among the data


def model_text(start: Model, layers: Sequence[str], posteriors: Sequence[str] = ()) -> str:
    """The text of a model file, from that of its layers and that of their posteriors."""
    head = tomli_w.dumps({"format": FORMAT})
    return "\n".join([head, *layers, *_options(start.document), *posteriors])


def layer_text(layer: Layer, fit: Fitted) -> str:
    sections = _field_sections(*fit, layer.units)
    if layer.region is None:
        return "\n".join(sections)
    sections += _options(layer.document)
    nested = [re.sub(r"^\[+", r"\g<0>layer.", text, flags=re.M) for text in sections]
    return "\n".join(["[[layer]]\n" + tomli_w.dumps({"region": layer.region}), *nested])


def _field_sections(
    field: RandomField, noise: Any, centre: np.ndarray, units: list[str]
) -> list[str]:
    correlation = kernel_table(field.kernel) | ({"gaussian": True} if field.gaussian_kernel else {})
    noise = np.broadcast_to(noise, field.components)
    sections = [tomli_w.dumps({"correlation": correlation})]
    for i in range(field.components):
        table = component_table(field, i, centre) | ({"noise": float(noise[i])} if noise[i] else {})
        table |= {"unit": units[i]} if units[i] else {}
        sections.append("[[component]]\n" + tomli_w.dumps(table))
    return sections


def _options(document: dict[str, Any]) -> list[str]:
    outputs = document.get("output", [])
    sections = [
        tomli_w.dumps({"output": table}).replace("[output]", "[[output]]", 1)
        for table in ([outputs] if isinstance(outputs, dict) else outputs)
    ]
    names = ("discretization", "conditioning", "fit")
    return sections + [tomli_w.dumps({name: document[name]}) for name in names if name in document]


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
    origin = np.array(next(iter(trends.values())).origin)
    positive = [
        trend for key, trend in trends.items() if key == "std" or marginal._trend == "scale"
    ]
    origin = origin if all(trend.intercept > 0 for trend in positive) else centre
    for key, trend in trends.items():
        table[key] = float(trend(origin))
        prefix = "log_" if isinstance(trend, ExponentialTrend) else ""
        table[f"{prefix}{key}_gradient"] = np.asarray(trend.gradient).tolist()
    if marginal._trend == "scale" and "std" not in trends:
        table["std"] = table["mean"] * float(marginal.std / marginal.mean)
    return table | {"origin": origin.tolist()}
