"""The priors that a user gives: finding their parameters, and checking their ranges."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._model.marginals.custom import as_marginal
from ..._model.marginals.distributions import Marginal, Values
from ..._model.parameters.declared import with_array_leaves
from ..._model.parameters.names import Entry, select
from ..._model.parameters.selection import Selection
from ..._utils.arrays import to_device
from ..._utils.checks import expect
from ..fit.noise import NOISE

SCALE = "scale_of_fluctuation"
MAX_SCORE = 5.0  # the normal scores up to which a prior must stay in its parameter's range


class Scaled(Marginal):
    """A distribution times a positive number."""

    marginal: Marginal
    factor: Float[Array, ""]

    def from_normal(self, z: Values) -> Values:
        return self.factor * self.marginal.from_normal(z)


def given_priors(priors: Any, selection: Selection) -> dict[int, Marginal]:
    """The user's priors by their places among the free parameters. The narrower name wins."""
    if priors is None:
        return {}
    expect("priors", priors, Mapping, 'a dict such as {"length[x]": rf.Lognormal(30, 20)}')
    entries = [*selection.free, *selection.fixed]
    named = []
    for name, prior in priors.items():
        expect("Each key of priors", name, str, "a parameter's name")
        selector = name.replace(SCALE, "length")
        places = [i for i in select("priors", selector, entries) if i < len(selection.free)]
        if not places:
            raise ValueError(
                f"priors names {name!r}, which is fixed. Free it with free=[{selector!r}], or drop "
                "its prior."
            )
        places = _of_one_kind(name, places, entries)
        try:
            marginal = with_array_leaves(as_marginal(prior, needs_variance=False))
        except TypeError as error:
            raise TypeError(f"The prior of {name!r} is no distribution. {error}") from None
        if SCALE in name:
            named.append({i: _of_length(marginal, entries[i], selection) for i in places})
        else:
            named.append(dict.fromkeys(places, marginal))
    found: dict[int, Marginal] = {}
    for own in sorted(named, key=len, reverse=True):
        for place, marginal in own.items():
            tied = np.flatnonzero(selection.slots == selection.slots[place])
            found |= dict.fromkeys(tied.tolist(), marginal)
    for place, marginal in found.items():
        _check_range(selection.free[place], marginal)
    return found


def _of_one_kind(name: str, places: list[int], entries: list[Entry]) -> list[int]:
    """The prior of a trend's "mean" or "std" is that of its value at the origin."""
    if "gradient" not in name:
        places = [i for i in places if entries[i].name != "gradient"]
    if not places:
        raise ValueError(f"priors names {name!r}, whose value at the origin is fixed. Drop it.")
    kinds = {
        (x.under("mean"), x.under("std"), x.link is NOISE) for x in (entries[i] for i in places)
    }
    if len(kinds) > 1:
        labels = ", ".join(entries[i].label for i in places)
        raise ValueError(f"One prior cannot suit all that {name!r} names: {labels}. Name each.")
    return places


def _of_length(prior: Marginal, entry: Entry, selection: Selection) -> Marginal:
    """The prior of a length, from that of its scale of fluctuation."""
    others = (x for x in selection.free if x.owner is entry.owner and x.link.kind != "correlation")
    shaped = any(x.name not in ("length", "lengths", "angles") for x in others)
    stretched = getattr(entry.owner, "anisotropy", None) is not None
    if shaped or stretched or not hasattr(entry.owner, "_unit_scale"):
        raise ValueError(
            f"A prior of {SCALE} needs a kernel in which that is a fixed multiple of the length. "
            f"Give the prior of {entry.label} instead."
        )
    shape = jax.tree.leaves(selection.module)[entry.leaf].shape
    ratio = float(np.broadcast_to(entry.owner._unit_scale(), shape)[entry.position])
    return Scaled(prior, to_device(1 / ratio))


def _check_range(entry: Entry, prior: Marginal) -> None:
    """Raise if a given prior reaches outside the parameter's range."""
    lower, upper = entry.link.bounds
    if entry.link.kind in ("noise", "share"):
        lower = 0.0
    elif entry.link.kind == "correlation":
        lower = -1.0
        upper = 1.0
    low, high = np.asarray(prior.from_normal(to_device([-MAX_SCORE, MAX_SCORE])))
    if not lower <= low < high <= upper:
        raise ValueError(
            f"The prior of {entry.label} reaches from {low:.3g} to {high:.3g}, and the parameter "
            f"must lie between {lower:g} and {upper:g}. Use a distribution with such bounds: "
            "Lognormal, Uniform, Beta or TruncatedNormal."
        )
