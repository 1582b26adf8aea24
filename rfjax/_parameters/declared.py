"""Declaring a parameter once, for checks, fits, model files and storage to read."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._utils.arrays import Numbers, to_device, traced
from .._utils.checks import as_choice, as_parameter
from .._utils.modules import describe, replace
from .ranges import POSITIVE, REAL, Range, interval

if TYPE_CHECKING:
    from .entries import Entry

_LENGTHS = ("length", "lengths", "cross_lengths", "anisotropy")
_POSITIVE = (*_LENGTHS, "nu", "std", "variance")
_AXES = {"components": "c", "axes": "a"}


class Declaration(NamedTuple):
    range: Range = REAL
    free: bool = True
    over: str = ""  # what its last array axes run over: (c)omponents or (a)xes of space
    scales: str | None = None
    key: str | None = None


def parameter(
    range: str | tuple[float, float] | Range = "real",
    *,
    free: bool = True,
    over: str | Sequence[str] = (),
    scales: str | None = None,
    key: str | None = None,
    **options: Any,
) -> Any:
    """Declare a field of your own kernel, marginal or trend as a parameter.

    Checks, fits, starting values, model files and storage all read the declaration.

    Args:
        range: "real", "positive", or `(lower, upper)`: above the first, and up to the second.
        free: Whether a fit changes it by default.
        over: If it may be an array, what each of its axes runs over: "axes" or "components".
        scales: "length" if it has the unit of the coordinates, and "frequency" if the inverse.
        key: Its name in files. By default, the field's name.
        **options: Those of `equinox.field`, such as `default`.

    Returns:
        A dataclass field.

    Raises:
        ValueError: If an option is none of the above.

    Example:
        >>> import rfjax as rf
        >>> import jax
        >>> class Shifted(rf.Marginal):
        ...     shift: jax.Array = rf.parameter("positive")
        ...
        ...     def from_normal(self, z):
        ...         return self.shift + z
        >>> float(Shifted(2.0).from_normal(1.0))
        3.0
    """
    if isinstance(range, str):
        range = POSITIVE if as_choice("range", range, ("real", "positive")) != "real" else REAL
    elif not isinstance(range, Range):
        if np.shape(range) != (2,) or not -math.inf < range[0] < range[1]:
            raise ValueError(
                f"range must be (lower, upper) with a finite lower bound, got {range}."
            )
        range = interval(*range)
    if scales is not None:
        as_choice("scales", scales, ("length", "frequency"))
    axes = [_AXES[as_choice("over", x, _AXES)] for x in ([over] if isinstance(over, str) else over)]
    declaration = Declaration(range, free, "".join(axes), scales, key)
    return eqx.field(metadata={"parameter": declaration}, **options)


def declarations(kind: type) -> dict[str, Declaration]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {x.name: x.metadata["parameter"] for x in fields if "parameter" in x.metadata}


def file_key(kind: type, name: str) -> str:
    return declarations(kind).get(name, Declaration()).key or name.lstrip("_")


@dataclass_transform(field_specifiers=(parameter, eqx.field))
class Declared(eqx.Module):
    """A module with declared parameters. The hooks are for what no one declaration can say."""

    # Its name in model files and saved objects. A subclass needs one of its own.
    file_name: ClassVar[str | None] = None

    def __repr__(self) -> str:
        return describe(self)

    def __check_init__(self) -> None:
        check_own(self)

    def _label(self, name: str) -> str:
        return name

    def _validate(self) -> None:
        """Raise if concrete parameters, each in its range, are not valid together."""

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        return declarations(type(self)).get(name, Declaration())

    def _widened(self, name: str, dimension: int) -> Self:
        """The same model with this optional parameter written out."""
        return self

    def _tidied(self) -> Self:
        """With the numbers that follow from others brought up to date."""
        return self

    def _is_idle(self, entry: "Entry", free: list["Entry"]) -> bool:
        """Whether a change in an entry inside it has no effect, or the free ones can undo it."""
        return False

    def _limits(self, entry: "Entry") -> bool:
        """Whether it allows an entry inside it less than its range does, by `_shrinkage`."""
        return False

    def _hazard(self, free: list["Entry"]) -> str | None:
        """Why these entries inside it can make it invalid in spite of their ranges, if they can."""
        return None

    def _excess(self, dimension: int) -> Float[Array, ""]:
        """At most 1 where there is a hazard but it is valid."""
        return jnp.zeros(())


class ByName(Declared):
    """A user's undeclared fields are taken for what the library's of the same name are."""

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        return declarations(type(self)).get(name) or Declaration(
            POSITIVE if name in _POSITIVE else REAL,
            name not in ("nu", "cross_nu", "power", "angles", "lower", "upper"),
            "a" if name in ("length", "anisotropy") else "",
            "length" if name in _LENGTHS else None,
        )


def modules_in(tree: Any) -> Iterator[Any]:
    """Every equinox module in a tree, the outer ones first."""
    if isinstance(tree, eqx.Module):
        yield tree
        tree = vars(tree)
    if type(tree) in (dict, list, tuple):
        for child in tree.values() if type(tree) is dict else tree:
            yield from modules_in(child)


def check_value(module: Any, name: str, value: Any) -> None:
    label = module._label(name) if isinstance(module, Declared) else name
    for part in value if type(value) is tuple else [value]:
        if not (part is None or callable(part) or isinstance(part, eqx.Module) or traced(part)):
            declarations(type(module))[name].range.check(label, part)


def check_own(module: Any) -> None:
    for name in declarations(type(module)):
        check_value(module, name, getattr(module, name))
    if isinstance(module, Declared):
        module._validate()


def check_parameters(tree: Any) -> None:
    """Check again at use, since an optimizer or `tree_at` goes around the constructors."""
    for module in modules_in(tree):
        check_own(module)


def as_declared(module: Declared, name: str, value: Numbers, max_ndim: int = 0) -> Array:
    """A constructor's argument as a checked array."""
    array = as_parameter(module._label(name), value, max_ndim=max_ndim)
    check_value(module, name, array)
    return array


def kinds_in_files(base: type) -> dict[str, Any]:
    """The subclasses that have a `file_name`. The library's come first and keep theirs."""
    found: dict[str, Any] = {}
    kinds: list[Any] = [base]
    for kind in kinds:
        kinds += kind.__subclasses__()
        name = vars(kind).get("file_name")
        if name and not (name in found and found[name].__module__.startswith("rfjax.")):
            found[name] = kind
    return found


def with_array_leaves(tree: Any) -> Any:
    """Make a user's floats into JAX arrays, so that they get gradients and never recompile."""

    def nested(node: Any) -> bool:
        return isinstance(node, eqx.Module) and node is not tree

    if isinstance(tree, eqx.Module):  # integers and lists too, where a field is a parameter
        floats = [f.name for f in dataclasses.fields(tree) if f.type in (float, "float")]
        plain = {k: x for k in floats if type(x := getattr(tree, k)) is int}
        plain |= {k: x for k in declarations(type(tree)) if _is_plain(x := getattr(tree, k))}
        tree = replace(tree, **{k: to_device(x) for k, x in plain.items()}) if plain else tree

    def convert(leaf: Any) -> Any:
        if nested(leaf):
            return with_array_leaves(leaf)
        on_host = isinstance(leaf, float | np.generic | np.ndarray)
        return to_device(leaf) if on_host and np.asarray(leaf).dtype.kind == "f" else leaf

    return jax.tree.map(convert, tree, is_leaf=nested)


def _is_plain(value: Any) -> bool:
    if type(value) is list:
        return all(_is_plain(x) or eqx.is_array(x) for x in value)
    return type(value) in (int, float) or (eqx.is_array(value) and value.dtype.kind in "iu")
