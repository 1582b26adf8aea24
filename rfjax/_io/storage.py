"""Saving and loading rfjax's objects: a zip of NumPy arrays and a JSON manifest, with no code.

The manifest names classes and their fields, so those are part of the format. To change one, raise
`FORMAT` and migrate older manifests in `load`.
"""

import dataclasses
import functools
import io
import json
import os
import zipfile
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import as_leaf, epsilon, float_dtype, precision_hint, to_device, traced, warn
from .._domains.cells import Locator
from .._expansions.bound import BoundExpansion, Columns
from .._expansions.correlated import Stacked
from .._expansions.elementwise import Neighbourhood, Piecewise
from .._expansions.exact import Sines
from .._expansions.expansion import Expansion
from .._expansions.report import Report
from .._expansions.rescaling import Rescaled
from .._expansions.spectrum import ProductShapes
from .._fields import marginals
from .._fields.averages import CellRule
from .._fields.blending import Blended
from .._fields.custom import Tabulated
from .._fields.definite import Stretched
from .._fields.field import RandomField
from .._fields.kriging import Drift, Kriging
from .._fields.latent import Latent
from .._fields.local import Local, UnknownMean
from .._fields.nataf import ClosedForm, Corrected, Inverted
from .._fields.neighbourhoods import Tiles
from .._fields.observations import Observations
from .._fields.shapes import NodalShapes, Sum
from .._fields.transform import Transform
from .._fields.trend import LinearTrend
from .._fields.truncated import TruncatedNormal
from .._kernels import cross, derived
from .._kernels import scalar as kernels
from .._limits import require_memory
from .._points import Points
from .._samplers.accuracy import Patches
from .._samplers.circulant import Circulant
from .._samplers.correction import FromAll, FromNeighbours
from .._samplers.linear import Linear
from .._samplers.roots import Dense, Mixed, PerAxis
from .._samplers.sampler import Checks, Sampler, SamplerReport
from .._samplers.sparse import Sparse
from .._special.polyline import Polyline
from .._special.table import Table
from .._version import __version__
from .atomic import replacing

FORMAT = 1
_MANIFEST = "rfjax.json"


@functools.cache
def storable_classes() -> dict[str, type]:
    """The only classes that a file can name."""
    from ..pce import Inputs, Surrogate

    groups = (
        (kernels.Exponential, kernels.SquaredExponential, kernels.Matern, kernels.Spherical),
        (kernels.PoweredExponential, kernels.CardinalSine, kernels.AxisProduct),
        (cross.Separable, cross.Coregionalization, derived.Standardized, derived.Component),
        (cross.MultivariateExponential, cross.MultivariateMatern),
        (marginals.Normal, marginals.Lognormal, marginals.Gumbel, marginals.Weibull),
        (marginals.Gamma, marginals.Beta, marginals.Uniform, TruncatedNormal, Tabulated),
        (Corrected, ClosedForm, Inverted, Table, Points, LinearTrend, Transform),
        (RandomField, Observations, Latent, Kriging, Drift, NodalShapes, Sum),
        (Expansion, BoundExpansion, Columns, Report, ProductShapes, Sines, Stacked, Rescaled),
        (Piecewise, Neighbourhood, Locator, Inputs, Surrogate),
        (Sampler, SamplerReport, Checks, Patches, Linear, CellRule, Stretched, Blended, Polyline),
        (Dense, PerAxis, Mixed, Circulant, Sparse),
        (FromAll, FromNeighbours, Local, Tiles, UnknownMean),
    )
    return {kind.__name__: kind for group in groups for kind in group}


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Store a field, expansion, sampler or surrogate, or a part of one, whole or not at all.

    A file holds no code, so objects that contain a function or a class of yours are refused.
    """
    if type(obj).__module__.startswith("rfjax._calibration") or not isinstance(obj, eqx.Module):
        raise TypeError(
            "save takes a field, an expansion, a sampler or a surrogate, got "
            f"{type(obj).__name__}. Of a fit, save its .field."
        )
    if traced(obj):
        raise TypeError("save cannot be used under jit, grad or vmap. Return the object first.")

    arrays: dict[int, tuple[int, Any]] = {}
    manifest = {"format": FORMAT, "version": __version__, "object": _encode(obj, arrays)}
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for index, array in arrays.values():
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _encode(value: Any, arrays: dict[int, tuple[int, Any]]) -> Any:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return {"array": arrays.setdefault(id(value), (len(arrays), value))[0]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        return {type(value).__name__: [_encode(each, arrays) for each in value]}
    if type(value) is dict:
        return {"dict": [[_encode(part, arrays) for part in pair] for pair in value.items()]}
    kind: Any = type(value)
    if kind not in storable_classes().values():
        name = getattr(value, "__name__", type(value).__name__)
        raise TypeError(
            f"Cannot save {name}: it is your own code, and a file holds none. Use rfjax's kernels, "
            "marginals and LinearTrend. With a kernel of your own, save expansion.at(points)."
        )
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(kind)}
    return {
        "class": type(value).__name__,
        "fields": {k: _encode(v, arrays) for k, v in fields.items()},
    }


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` stored, in JAX's present precision. Nothing in the file is executed."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(size / 4, "Its content", "Load it on a larger machine.")
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] == FORMAT:
                obj = _decode(manifest["object"], archive)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ValueError(f"Cannot load {path}: {error.strerror}.") from None
    except Exception as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, too large, or was not written by rfjax.save "
            f"({error})."
        ) from None
    if manifest["format"] != FORMAT:
        raise ValueError(
            f"Cannot load {path}: it has format {manifest['format']}, from rfjax "
            f"{manifest.get('version')}, and this version reads up to format {FORMAT}. Upgrade "
            "rfjax."
        )
    if float_dtype() != np.float64 and (shift := _round_off(obj)) > 0.01:
        warn(
            f"{path} holds weights that cancel, so round-off may move its samples by {shift:.1g} "
            f"stds.{precision_hint()}"
        )
    return obj


def _round_off(obj: Any) -> float:
    """About the error of the worst sum of weighted correlations in it, in the present precision."""
    kinds, sizes = NodalShapes | Kriging | FromNeighbours, [0.0]
    for node in jax.tree.leaves(obj, is_leaf=lambda node: isinstance(node, kinds)):
        if isinstance(node, NodalShapes):
            sizes.append(float(np.linalg.norm(np.asarray(node.weights, np.float64))))
        elif isinstance(node, Kriging):
            sizes.append(np.diagonal(np.asarray(node.cholesky, np.float64)).min() ** -2)
        elif isinstance(node, FromNeighbours):
            sizes.append(np.abs(np.asarray(node.weights)).sum(axis=1).max())
    return epsilon() * max(sizes)


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = np.load(io.BytesIO(archive.read(f"{node['array']}.npy")), allow_pickle=False)
        return to_device(array) if array.dtype.kind == "f" else as_leaf(array)
    if "dict" in node:
        return {_decode(key, archive): _decode(value, archive) for key, value in node["dict"]}
    if "class" not in node:
        [(kind, items)] = node.items()
        return {"tuple": tuple, "list": list}[kind](_decode(each, archive) for each in items)
    kind = storable_classes()[node["class"]]
    if set(node["fields"]) != {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"unexpected fields in {node['class']}")
    module: Any = object.__new__(kind)
    for name, value in node["fields"].items():
        object.__setattr__(module, name, _decode(value, archive))
    return module
