"""Writing a fitted field back as a model file."""

from typing import Any

import numpy as np
import tomli_w

from .._fields.field import RandomField
from .._fields.marginals import Normal
from .._fields.trend import LinearTrend
from .._kernels.cross import Coregionalization, Separable
from .._kernels.scalar import AxisProduct
from .model import Model
from .schema import DISTRIBUTIONS, FORMAT, KERNELS, arguments


def model_text(start: Model, field: RandomField, noise: Any, centre: np.ndarray) -> str:
    """The file `start` with the numbers of `field`. `centre` is a point among the data."""
    correlation = _kernel(field.kernel) | ({"gaussian": True} if field.gaussian_kernel else {})
    noise = np.broadcast_to(noise, field.components)
    sections = [tomli_w.dumps({"format": FORMAT}), tomli_w.dumps({"correlation": correlation})]
    for i in range(field.components):
        table = component_table(field, i, centre) | ({"noise": float(noise[i])} if noise[i] else {})
        sections.append("[[component]]\n" + tomli_w.dumps(table))
    for name in ("discretization", "conditioning", "fit"):
        if name in start.document:
            sections.append(tomli_w.dumps({name: start.document[name]}))
    return "\n".join(sections)


def _parameters(module: Any, skip: str = "") -> dict[str, Any]:
    values = {key: vars(module).get(key) for key in arguments(type(module)) if key != skip}
    return {key: np.asarray(x, float).tolist() for key, x in values.items() if x is not None}


def _kernel(kernel: Any) -> dict[str, Any]:
    if isinstance(kernel, Separable):
        return _kernel(kernel.kernel) | _cross(kernel)
    table: dict[str, Any] = {
        "kernel": next(k for k, kind in KERNELS.items() if type(kernel) is kind)
    }
    if isinstance(kernel, AxisProduct):
        return table | {"axis": [_kernel(each) for each in kernel.kernels]}
    if isinstance(kernel, Coregionalization):
        pairs = zip(kernel.kernels, np.asarray(kernel.sills).tolist())
        return table | {"structure": [_kernel(each) | {"sill": sill} for each, sill in pairs]}
    return table | _parameters(kernel, "correlation") | _cross(kernel)


def _cross(kernel: Any) -> dict[str, Any]:
    matrix = np.asarray(getattr(kernel, "correlation", [[1.0]]))
    if len(matrix) == 1:
        return {}
    return {"cross": float(matrix[0, 1]) if len(matrix) == 2 else matrix.tolist()}


def component_table(field: RandomField, i: int, centre: np.ndarray) -> dict[str, Any]:
    marginal: Any = field.marginals[i] if field.marginals else Normal(0, 1)
    distribution = next(name for name, kind in DISTRIBUTIONS.items() if type(marginal) is kind)
    table = {"name": field.names[i], "distribution": distribution, **_parameters(marginal)}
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
