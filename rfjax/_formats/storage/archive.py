"""Saving and loading rfjax's objects: a zip of NumPy arrays and a JSON manifest, with no code."""

import json
import os
import zipfile
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._gaussian.factors.vecchia import with_depths
from ..._gaussian.kriging.exact import Kriging
from ..._gaussian.kriging.shape_functions import NodalShapes
from ..._gaussian.matheron import LocalKrigingMap
from ..._utils.arrays import epsilon, float_dtype, traced
from ..._utils.checks import expect
from ..._utils.limits import require_memory
from ..._utils.messages import precision_hint, warn
from ..._version import __version__
from ..atomic import replacing
from .manifest import Arrays, encode

_MANIFEST = "rfjax.json"


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Store an object in a file, whole or not at all. Every later version can load it.

    Args:
        path: The file to write.
        obj: A field, a posterior, an expansion, a sampler or a surrogate, or a part of one.

    Raises:
        TypeError: If the object holds a function of yours, or a class of yours without a
            `file_name`. A file holds no code.

    Example:
        >>> import rfjax as rf
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> rf.save(folder / "soil.rfjax", rf.RandomField(rf.Exponential(2.0), names="su"))
        >>> rf.load(folder / "soil.rfjax").names
        ('su',)
    """
    is_fit = type(obj).__name__ in ("Calibration", "Minimum")
    if is_fit or not isinstance(obj, eqx.Module):
        raise TypeError(
            "save takes a field, a posterior, an expansion, a sampler or a surrogate, got "
            f"{type(obj).__name__}. Of a fit, save its .field."
        )
    if traced(obj):
        raise TypeError("save cannot be used under jit, grad or vmap. Return the object first.")

    from .kinds import FORMAT, storable_kinds  # which brings in every part of the library

    arrays: dict[int, tuple[int, Any]] = {}
    kinds = {kind.type: (name, kind.fields) for name, kind in storable_kinds().items()}
    manifest = {"format": FORMAT, "version": __version__, "object": encode(obj, arrays, kinds)}
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for index, array in arrays.values():
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """Load what `save` stored. Nothing in the file is executed.

    Args:
        path: The file, from this version or an earlier one.

    Returns:
        The object, in JAX's present precision.

    Raises:
        ValueError: If the file is missing or damaged, or is from a later version.

    Example:
        >>> import rfjax as rf
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> rf.save(folder / "kernel.rfjax", rf.Exponential(2.0))
        >>> float(rf.load(folder / "kernel.rfjax").length)
        2.0
    """
    from .kinds import FORMAT
    from .migrations import restored

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(size / 4, "Its content", "Load it on a larger machine.")
            manifest = json.loads(archive.read(_MANIFEST))
            if type(manifest["format"]) is not int or manifest["format"] < 1:
                raise ValueError("it names no format")
            if manifest["format"] <= FORMAT:
                obj = with_depths(restored(manifest["object"], Arrays(archive), manifest["format"]))
                expect("Its content", obj, eqx.Module, "one of rfjax's objects")
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ValueError(f"Cannot load {path}: {error.strerror}.") from None
    except Exception as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, too large, or was not written by rfjax.save "
            f"({error})."
        ) from None
    if manifest["format"] > FORMAT:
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
    kinds = NodalShapes | Kriging | LocalKrigingMap
    sizes = [0.0]
    for node in jax.tree.leaves(obj, is_leaf=lambda node: isinstance(node, kinds)):
        if isinstance(node, NodalShapes):
            sizes.append(float(np.linalg.norm(np.asarray(node.weights, np.float64))))
        elif isinstance(node, Kriging):
            # A posterior has a first axis over its draws.
            pivots = np.diagonal(np.asarray(node.cholesky, np.float64), axis1=-2, axis2=-1)
            sizes.append(pivots.min() ** -2)
        elif isinstance(node, LocalKrigingMap):
            sizes.append(np.abs(np.asarray(node.weights)).sum(axis=-3).max())
    return epsilon() * max(sizes)
