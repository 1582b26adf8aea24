"""Writing a fitted field back as a model file."""

from typing import Any

import numpy as np
import tomli_w

from .._fields.field import RandomField
from .._fields.marginals import Normal
from .._fields.trend import LinearTrend
from .kernel_tables import kernel_table, parameter_table
from .model import Model
from .schema import FORMAT


def model_text(start: Model, field: RandomField, noise: Any, centre: np.ndarray) -> str:
    """The file `start` with the numbers of `field`. `centre` is a point among the data."""
    correlation = kernel_table(field.kernel) | ({"gaussian": True} if field.gaussian_kernel else {})
    noise = np.broadcast_to(noise, field.components)
    sections = [tomli_w.dumps({"format": FORMAT}), tomli_w.dumps({"correlation": correlation})]
    for i in range(field.components):
        table = component_table(field, i, centre) | ({"noise": float(noise[i])} if noise[i] else {})
        sections.append("[[component]]\n" + tomli_w.dumps(table))
    for name in ("discretization", "conditioning", "fit"):
        if name in start.document:
            sections.append(tomli_w.dumps({name: start.document[name]}))
    return "\n".join(sections)


def component_table(field: RandomField, i: int, centre: np.ndarray) -> dict[str, Any]:
    marginal: Any = field.marginals[i] if field.marginals else Normal(0, 1)
    table = {
        "name": field.names[i],
        "distribution": marginal.file_name,
        **parameter_table(marginal),
    }
    parts = {"mean": field.mean, "std": field.std}
    own: dict[str, Any] = {key: part[i] for key, part in parts.items() if part is not None}  # type: ignore[index]
    trends = {key: part for key, part in own.items() if isinstance(part, LinearTrend)}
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
        table |= {key: float(trend(origin)), f"{key}_gradient": np.asarray(trend.gradient).tolist()}
    if marginal._trend == "scale":
        table["std"] = table["mean"] * float(marginal.std / marginal.mean)
    return table | {"origin": origin.tolist()}
