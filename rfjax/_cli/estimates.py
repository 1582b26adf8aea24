"""A fit's table in the terms of the model file that is written."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._fields.field import RandomField
from .._formats.models.model_writer import component_table
from .._inference.fit.result import Calibration
from .._model.parameters.names import list_entries


def as_saved(result: Calibration, centre: np.ndarray, with_scales: bool) -> Calibration:
    """A trend's mean and std are those at its origin, and lengths get scales of fluctuation."""
    entries = list_entries(result.field)
    for i, name in enumerate(result.field.names):
        table = component_table(result.field, i, centre)
        if "origin" not in table:
            continue
        own = [x for x in entries if x.component == i and x.name in ("intercept", "mean", "std")]
        result = result._without([entry.label for entry in own])
        for key in ("mean", "std"):
            label = f"{key}[{name}]" if result.field.components > 1 else key
            label += f" at {np.round(table['origin'], 2).tolist()}"
            result = result._with(
                label, _in_file(i, key, centre), key == "std" or "log_mean_gradient" in table
            )
    for entry in entries:
        if with_scales and entry.name in ("length", "lengths"):
            label = entry.label.replace(entry.name, "scale_of_fluctuation", 1)
            result = result._with(label, _scale(entry.label), True)
    return result


def _in_file(i: int, key: str, centre: np.ndarray) -> Callable[[RandomField], float]:
    return lambda field: component_table(field, i, centre)[key]


def _scale(label: str) -> Callable[[RandomField], float]:
    def scale(field: RandomField) -> float:
        entry: Any = next(x for x in list_entries(field) if x.label == label)
        ratio = np.broadcast_to(entry.owner._unit_scale(), jax.tree.leaves(field)[entry.leaf].shape)
        return entry.value * ratio[entry.position]

    return scale
