"""Declaring a parameter once, for checks, fits, model files and storage to read."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._utils.arrays import ArrayLike, stop_gradient, to_device, traced
from ..._utils.checks import as_choice, as_parameter
from ..._utils.modules import describe, replace
from .ranges import POSITIVE, REAL, Range, interval

# The names from which `DeclaredByName` guesses a declaration.
_LENGTHS = ("length", "lengths", "cross_lengths", "anisotropy")
_POSITIVE = (*_LENGTHS, "nu", "std", "variance")
_AXES = {"components": "c", "axes": "a"}


class Declaration(NamedTuple):
    """What `parameter` records about a field."""

    range: Range = REAL
    free: bool = True
    over: str = ""  # what its last array axes run over: (c)omponents or (a)xes of space
    scales: str | None = None
    key: str | None = None


class Entry(NamedTuple):
    """One number of a model. A symmetric matrix has entries above its diagonal only."""

    label: str  # its name for the user, such as "length[x]"
    words: tuple[frozenset[str], ...]  # for each step of its path, what a user may call that step
    nodes: tuple[Any, ...]  # the modules and containers on its path
    leaf: int  # its array's index among the model's leaves
    position: tuple[int, ...]  # in that array
    name: str  # of the field that holds the array
    value: float
    link: Range
    free_by_default: bool
    scales: str | None  # "length" or "frequency", if it changes with the unit of space
    component: int | None
    axis: int | None
    symmetric: bool

    @property
    def owner(self) -> Any:
        """The module or container that holds its array."""
        return self.nodes[-1] if self.nodes else None

    def inside(self, node: Any) -> bool:
        return any(each is node for each in self.nodes)

    def under(self, word: str) -> bool:
        """Whether a step of its path goes by this word."""
        return any(word in step for step in self.words)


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
    """The declarations of a class's parameters, by the names of its fields."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {x.name: x.metadata["parameter"] for x in fields if "parameter" in x.metadata}


def file_key(kind: type, name: str) -> str:
    """The key of a field in model files and saved objects."""
    return declarations(kind).get(name, Declaration()).key or name.lstrip("_")


@dataclass_transform(field_specifiers=(parameter, eqx.field))
class Declared(eqx.Module):
    """A module with declared parameters. Its hooks state the rules that involve several of them."""

    # Its name in model files and saved objects. A subclass needs one of its own.
    file_name: ClassVar[str | None] = None

    def __repr__(self) -> str:
        return describe(self)

    def __check_init__(self) -> None:
        check_module(self)

    def _label(self, name: str) -> str:
        """What error messages call this parameter."""
        return name

    def _validate(self) -> None:
        """Raise if concrete parameters, each in its range, are not valid together."""

    def _is_valid(self, dimension: int) -> Bool[Array, ""] | bool:
        """Whether traced parameters, each in its range, are valid together."""
        return True

    def _dimension_inside(self, dimension: int) -> int:
        """The dimension of space for the modules that this one holds."""
        return dimension

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        """The declaration of one entry of a parameter."""
        return declarations(type(self)).get(name, Declaration())

    def _with_optional(self, name: str, dimension: int) -> Self:
        """The same model with this optional parameter, such as `angles`, given explicitly."""
        return self

    def _synchronized(self) -> Self:
        """The same model with the numbers that follow from others brought up to date."""
        return self

    def _is_derived(self, entry: Entry) -> bool:
        """Whether this entry follows from others, by `_synchronized`, and so is no parameter."""
        return False

    def _is_redundant(self, entry: Entry, free: list[Entry]) -> bool:
        """Whether this entry has no effect, or the free entries can undo any change in it."""
        return False

    def _restricts(self, entry: Entry) -> bool:
        """Whether this entry's range is narrowed here, by `_restriction_factor`."""
        return False

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        """Why these free entries could make the model invalid within their ranges, or None."""
        return None

    def _constraint_ratio(self, dimension: int) -> Float[Array, ""]:
        """The ratio of the joint constraint. The model is valid if it is at most 1."""
        return jnp.zeros(())


class DeclaredByName(Declared):
    """A module whose undeclared fields are treated as the library's fields of the same name are."""

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        return declarations(type(self)).get(name) or Declaration(
            range=POSITIVE if name in _POSITIVE else REAL,
            free=name not in ("nu", "cross_nu", "power", "angles", "lower", "upper"),
            over="a" if name in ("length", "anisotropy") else "",
            scales="length" if name in _LENGTHS else None,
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
    """Raise if a concrete value is outside its declared range."""
    label = module._label(name) if isinstance(module, Declared) else name
    for part in value if type(value) is tuple else [value]:
        if not (part is None or callable(part) or isinstance(part, eqx.Module) or traced(part)):
            declarations(type(module))[name].range.check(label, part)


def check_module(module: Any) -> None:
    """Check one module's parameters, but not those of the modules inside it."""
    for name in declarations(type(module)):
        check_value(module, name, getattr(module, name))
    if isinstance(module, Declared):
        module._validate()


def check_parameters(tree: Any) -> None:
    """Check again at use, since an optimizer or `tree_at` goes around the constructors."""
    for module in modules_in(tree):
        check_module(module)


def nan_if_invalid(tree: Any, dimension: int) -> Any:
    """The tree with NaN for the traced parameters of each module that is not valid.

    Under a transformation nothing can be raised, and a number would look like a result.
    """
    if not traced(tree):
        return tree

    def nested(node: Any) -> bool:
        return isinstance(node, Declared) and node is not tree

    inside = tree._dimension_inside(dimension) if isinstance(tree, Declared) else dimension
    result = jax.tree.map(
        lambda x: nan_if_invalid(x, inside) if nested(x) else x, tree, is_leaf=nested
    )

    def is_own(part: Any) -> bool:
        return isinstance(part, jax.core.Tracer)

    valid: Any = stop_gradient(tree)._is_valid(dimension) if isinstance(tree, Declared) else True
    values = {name: getattr(result, name) for name in declarations(type(tree))}
    for name, declared in declarations(type(tree)).items():
        lower, upper = declared.range.bounds
        for part in values[name] if type(values[name]) is tuple else [values[name]]:
            if is_own(part) and lower > -math.inf:
                valid &= ((lower < part) & (part <= upper)).all()
    if valid is True:
        return result
    factor = jnp.where(valid, 1, jnp.nan)
    return replace(result, **jax.tree.map(lambda x: x * factor if is_own(x) else x, values))


def as_declared(module: Declared, name: str, value: ArrayLike | None, max_ndim: int = 0) -> Array:
    """A constructor's argument as a checked array."""
    array = as_parameter(module._label(name), value, max_ndim=max_ndim)
    check_value(module, name, array)
    return array


def kinds_in_files(base: type) -> dict[str, Any]:
    """The subclasses that have a `file_name`, by that name.

    A user's cannot replace the library's.
    """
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

    if isinstance(tree, eqx.Module):
        # Integers and lists are converted too, if their field is a float or a parameter.
        plain = {}
        for field in dataclasses.fields(tree):
            value: Any = getattr(tree, field.name, None)
            is_float = field.type in (float, "float") and type(value) is int
            if field.metadata.get("static"):
                continue
            if is_float or ("parameter" in field.metadata and _is_plain(value)):
                plain[field.name] = to_device(value)
        tree = replace(tree, **plain) if plain else tree

    def convert(leaf: Any) -> Any:
        if nested(leaf):
            return with_array_leaves(leaf)
        on_host = isinstance(leaf, float | np.generic | np.ndarray)
        return to_device(leaf) if on_host and np.asarray(leaf).dtype.kind == "f" else leaf

    return jax.tree.map(convert, tree, is_leaf=nested)


def _is_plain(value: Any) -> bool:
    """Whether it is a Python number, an integer array, or a list of numbers or arrays."""
    if type(value) is list:
        return all(_is_plain(x) or eqx.is_array(x) for x in value)
    return type(value) in (int, float) or (eqx.is_array(value) and value.dtype.kind in "iu")
