"""Named scalars and fields as one vector of independent standard normal variables."""

import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._expansions.expansion import Expansion
from .._fields.designs.field_map import FieldMap, as_variables
from .._fields.field import RandomField
from .._model.marginals.custom import as_marginal
from .._model.marginals.distributions import Marginal
from .._model.parameters.declared import with_array_leaves
from .._utils.arrays import ArrayLike
from .._utils.checks import expect
from .._utils.compiling import jit
from .._utils.modules import HashedByIdentity

Part = Marginal | Expansion | FieldMap


class Inputs(HashedByIdentity):
    """The independent inputs of a solver, as one vector of standard normal variables.

    A marginal takes one variable, and an expansion or a sampler one for each term, in the order
    given.

    Args:
        named: The inputs as a dict, for names that are no Python identifiers.
        **more: The inputs by keyword: marginals, expansions or samplers.

    Attributes:
        names: The inputs' names.
        parts: The inputs themselves.

    Raises:
        ValueError: If there is no input, or two have one name.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> inputs = rf.pce.Inputs(load=rf.Gumbel(100, 20), soil=expansion)
        >>> inputs.sizes
        (1, 2)
    """

    parts: tuple[Part, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, named: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        named = {} if named is None else named
        expect("Inputs' argument", named, Mapping, "named, as in Inputs(load=rf.Gumbel(100, 20))")
        names = (*named, *more)
        if not names or len(set(names)) < len(names) or not all(isinstance(x, str) for x in names):
            raise ValueError(
                "Inputs needs one or more inputs with different strings as names, as in "
                f"Inputs(load=rf.Gumbel(100, 20)); got the names {list(names)}."
            )
        self.names = names
        self.parts = tuple(_as_part(name, part) for name, part in {**named, **more}.items())

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many variables each input takes."""
        return tuple(1 if isinstance(part, Marginal) else part.terms for part in self.parts)

    @property
    def terms(self) -> int:
        """The number m of variables in all."""
        return sum(self.sizes)

    def split(self, xi: ArrayLike) -> dict[str, Float[Array, "... size"]]:
        """Share the variables out among the inputs.

        Args:
            xi: All the variables, of shape `(..., m)`.

        Returns:
            Each input's own columns, by its name.

        Example:
            >>> import rfjax as rf
            >>> inputs = rf.pce.Inputs(load=rf.Normal(100, 20), width=rf.Normal(2, 0.1))
            >>> inputs.split([1.0, -1.0])["width"].tolist()
            [-1.0]
        """
        xi = as_variables(xi, self.terms)
        ends = itertools.accumulate(self.sizes)
        spans = zip(self.names, self.sizes, ends)
        return {name: xi[..., end - size : end] for name, size, end in spans}

    def __call__(self, xi: ArrayLike, points: ArrayLike | None = None) -> dict[str, Array]:
        """The physical inputs for given values of the variables.

        Args:
            xi: All the variables, of shape `(..., m)`.
            points: The points `(P, d)` for expansions that have none of their own.

        Returns:
            A dict by name, with the shape `(...)` for a marginal and `(..., P, n)` for a field.

        Raises:
            TypeError: If an expansion needs points and there are none.

        Example:
            >>> import rfjax as rf
            >>> float(rf.pce.Inputs(load=rf.Normal(100, 20))([1.0])["load"])
            120.0
        """
        values = {}
        for (name, own), part in zip(self.split(xi).items(), self.parts):
            if isinstance(part, Marginal):
                values[name] = _scalar(part, own)
            elif isinstance(part, FieldMap):
                values[name] = part(own)
            elif points is None:
                raise TypeError(
                    f"The field {name!r} needs points. Call inputs(xi, points), or give Inputs "
                    "expansion.at(points)."
                )
            else:
                values[name] = part(own, points)
        return values


def groups_of(inputs: Inputs | FieldMap) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The names and the sizes of the inputs, with a sampler's parameters and factors apart."""
    if isinstance(inputs, FieldMap):
        return tuple(name for name, _ in inputs._groups), tuple(size for _, size in inputs._groups)
    groups = {}
    for name, part, size in zip(inputs.names, inputs.parts, inputs.sizes):
        apart = part._groups[:-1] if isinstance(part, FieldMap) else ()
        for label, count in apart:
            label = f"{name}: {label}"
            while label in inputs.names:
                label += "'"
            groups[label] = count
        groups[name] = size - sum(count for _, count in apart)
    return tuple(groups), tuple(groups.values())


@jit
def _scalar(marginal: Marginal, xi: Float[Array, "... 1"]) -> Float[Array, "..."]:
    return marginal.from_normal(xi[..., 0])


def _as_part(name: str, part: Any) -> Part:
    if isinstance(part, Expansion | FieldMap):
        return part
    if isinstance(part, RandomField):
        raise TypeError(
            f"The input {name!r} is a RandomField, which has no variables yet. Pass an expansion, "
            "such as rf.discretize(field, domain, tolerance=0.05), or rf.sampler(field, where)."
        )
    try:
        return with_array_leaves(as_marginal(part))
    except TypeError as error:
        raise TypeError(
            f"The input {name!r} is no expansion or marginal, nor a sampler. {error}"
        ) from None
