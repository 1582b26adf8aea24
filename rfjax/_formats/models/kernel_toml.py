"""Kernels as the tables of a model file, both ways."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._model.kernels.base import Kernel, OnAxes, as_scalar_kernels
from ..._model.kernels.covariance import Covariance
from ..._model.kernels.cross import Separable
from ..._model.kernels.warped import Warped
from ..._model.parameters.declared import file_key
from ..._utils.checks import expect, on_host
from .schema import arguments, checked_table, choice, kernel_kinds, required_keys

BESIDE = ["gaussian", "follows"]  # keys of [correlation] that are no part of its kernel


def read_kernel(table: dict[str, Any], n: int) -> Covariance:
    """The kernel of a `[correlation]` table, for n components."""
    kinds = kernel_kinds()
    kind = kinds[choice(table, "kernel", kinds)]
    if issubclass(kind, Kernel):
        kernel = _scalar(table, [*BESIDE, "cross"])
        kernel = Separable(kernel, _cross(table, n)) if n > 1 or "cross" in table else kernel
    else:
        if "cross" in arguments(kind):
            table = table | {"cross": _cross(table, n)}
        kernel = _construct(kind, table, BESIDE)
    if kernel.components != n:
        raise ValueError(f"it is for {kernel.components} components, but the file lists {n}.")
    return kernel


def _cross(table: dict[str, Any], n: int) -> np.ndarray:
    if n > 1 and "cross" not in table:
        raise ValueError("the key 'cross' is missing. Use cross = 0 for independent components.")
    value = on_host("cross", table.get("cross", 1))
    if value.ndim == 0 and n == 1 and "cross" in table:
        raise ValueError("cross needs at least two components. Remove it.")
    return np.where(np.eye(n, dtype=bool), 1, value) if value.ndim == 0 else value


def _scalar(table: Any, others: list[str]) -> Any:
    kinds = {name: kind for name, kind in kernel_kinds().items() if issubclass(kind, Kernel)}
    kernel = _construct(kinds[choice(table, "kernel", kinds)], table, [*others, "axes"])
    return kernel.on(table["axes"]) if "axes" in table else kernel


def _construct(kind: Any, table: dict[str, Any], others: list[str]) -> Any:
    """Construct a kernel from its table, which may also have the keys `others`.

    A kernel of kernels lists them as tables, each with its own weight or sill.
    """
    own = arguments(kind)
    if "kernels" not in own.values():
        checked_table(table, ["kernel", *own, *others], required_keys(kind))
        return kind(**{name: table[key] for key, name in own.items() if key in table})
    key, *beside = own
    parts = checked_table(table, ["kernel", key, *others], [key])[key]
    expect(key, parts, list, f"a list of [[correlation.{key}]] tables")
    kernels = as_scalar_kernels(key, [_scalar(part, beside) for part in parts])
    return kind(kernels, *([checked_table(x, x, [name])[name] for x in parts] for name in beside))


def parameter_table(module: Any) -> dict[str, Any]:
    values = {key: vars(module).get(name) for key, name in arguments(type(module)).items()}
    return {key: np.asarray(x, float).tolist() for key, x in values.items() if eqx.is_array(x)}


def kernel_table(kernel: Any) -> dict[str, Any]:
    """The table that `read_kernel` turns into this kernel."""
    if isinstance(kernel, Warped):  # The layer's `follows` names its surface.
        return kernel_table(kernel.kernel)
    if isinstance(kernel, OnAxes):
        return kernel_table(kernel.kernel) | {"axes": list(kernel.axes)}
    if isinstance(kernel, Separable):
        table = kernel_table(kernel.kernel)
    else:
        table = {"kernel": kernel.file_name}
    numbers = parameter_table(kernel)
    if "kernels" in vars(kernel):
        rows = [{key: x[k] for key, x in numbers.items()} for k in range(len(kernel.kernels))]
        parts = [kernel_table(part) | row for part, row in zip(kernel.kernels, rows)]
        return table | {file_key(type(kernel), "kernels"): parts}
    if len(cross := numbers.pop("cross", [])) > 1:
        numbers["cross"] = cross[0][1] if len(cross) == 2 else cross
    return table | numbers
