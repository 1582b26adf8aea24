"""`rf.Strata`: layers on top of each other, and the surfaces between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._utils.checks import as_parameter, expect
from .field import RandomField
from .posterior import Posterior
from .uncertain import UncertainField

Source = RandomField | Posterior | UncertainField


class Strata(eqx.Module):
    """Layers from the top down, whose boundaries may be uncertain. Pass it to `rf.sampler`.

    The last axis is the level, up. A point lies in the first layer whose bottom is below it. So a
    layer pinches out where its bottom rises above that of an earlier one. All layers and bottoms
    are independent.

    Args:
        layers: A field or a posterior for each layer by name, from the top down. All have the same
            components.
        bottoms: One for each layer but the last. It is a level, or a field or a posterior of one
            component over all axes but the last. Condition it on the levels at which the holes
            pass it. A hole that ends in the layer is an upper bound, and one that lacks the layer
            is a lower bound.

    Attributes:
        bottoms: As they were given, in a tuple.

    Raises:
        ValueError: If the number of bottoms is wrong, or the layers differ in their components.

    Example:
        >>> import rfjax as rf
        >>> clay = rf.RandomField(rf.Exponential([20.0, 1.0]), marginals=rf.Lognormal(1, 0.3))
        >>> sand = rf.RandomField(rf.Exponential([10.0, 0.5]), marginals=rf.Lognormal(15, 4))
        >>> holes = rf.Observations([0, 30], [-4.0, -7.0])
        >>> bottom = rf.RandomField(rf.Matern(20.0, 1.5), mean=-5, std=1.5).condition(holes)
        >>> site = rf.Strata({"clay": clay, "sand": sand}, bottoms=[bottom])
        >>> sampler = rf.sampler(site, [[0, -3.9], [0, -4.1], [15, -5]])
        >>> sampler.layers(rf.draw(0, 1, sampler.terms))[0, :2].tolist()
        [0, 1]
    """

    _names: tuple[str, ...] = eqx.field(static=True)  # JAX would sort a dict
    _layers: tuple[Source, ...]
    bottoms: tuple[Source | Float[Array, ""], ...]

    def __init__(self, layers: Mapping[str, Any], bottoms: Sequence[Any]) -> None:
        expect("layers", layers, Mapping, "a dict with a field for each layer, from the top down")
        expect("bottoms", bottoms, list | tuple, "a list, with one for each layer but the last")
        for name in layers:
            expect("The name of a layer", name, str, "text")
        check_names(layers)
        if len(bottoms) != len(layers) - 1:
            raise ValueError(
                f"bottoms must have one entry for each layer but the last, so {len(layers) - 1} "
                f"for {list(layers)}; got {len(bottoms)}."
            )
        self._names = tuple(layers)
        self._layers = tuple(layers.values())
        self.bottoms = tuple(map(_as_bottom, layers, bottoms))

    @property
    def layers(self) -> dict[str, Any]:
        """Each layer's field or posterior by name, from the top down."""
        return dict(zip(self._names, self._layers))


def bottom_name(layer: str) -> str:
    """What messages and files call a layer's bottom."""
    return f"bottom of {layer}"


def _as_bottom(layer: str, bottom: Any) -> Source | Float[Array, ""]:
    name = f"The {bottom_name(layer)}"
    if not isinstance(bottom, Source):
        if isinstance(bottom, eqx.Module) or callable(bottom):
            raise TypeError(
                f"{name} must be a level, a RandomField or a Posterior, got "
                f"{type(bottom).__name__}. For a known surface, give a field that mean and a tiny "
                "std."
            )
        return as_parameter(name, bottom)
    if len(names := _components(bottom)) != 1:
        raise ValueError(f"{name} must have one component, its level; got {list(names)}.")
    return bottom


def _components(source: Source) -> tuple[str, ...]:
    return source.field.names if isinstance(source, Posterior) else source.names


def check_names(fields: Mapping[str, Any]) -> None:
    """Raise unless these are layers with the same components."""
    if not fields:
        raise ValueError("The dict of layers is empty. Give a field for each region.")
    for name, field in fields.items():
        expect(f"The layer {name!r}", field, Source, "a RandomField or a Posterior")
    if len(set(map(_components, fields.values()))) > 1:
        listed = ", ".join(f"{name!r} has {list(_components(x))}" for name, x in fields.items())
        raise ValueError(f"All layers need the same component names in the same order: {listed}.")
