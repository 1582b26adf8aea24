"""Which parameters are free, and which of those move together."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from .._checks import to_device
from .._fields.field import RandomField
from .._fields.marginals import Marginal
from .._kernels.base import Covariance
from .._kernels.cross import Coregionalization, MaternFamily
from .._kernels.scalar import Radial
from .links import CROSS_NU, CROSS_SILL, NOISE, POSITIVE
from .model import OPTIONAL, widened
from .names import Entry, Names, as_names, list_entries, select, split

Ties = str | Sequence[Names]

_HELD = ("nu", "cross_nu", "power", "angles", "lower", "upper")


class Choice(NamedTuple):
    module: Any  # with the optional parameters that were freed written out
    free: list[Entry]
    fixed: list[Entry]
    slots: Int[np.ndarray, " free"]  # the variable that moves each free entry

    def copies(self) -> scipy.sparse.csr_array:
        """The matrix that hands each variable to its entries."""
        count = len(self.slots)
        return scipy.sparse.csr_array((np.ones(count), (np.arange(count), self.slots)))

    def shared(self, vector: Float[np.ndarray, " free"]) -> Float[np.ndarray, " free"]:
        """The vector with tied entries set to their mean."""
        return (np.bincount(self.slots, vector) / np.bincount(self.slots))[self.slots]


def choose(module: Any, fixed: Names, free: Names, tied: Ties, dimension: int) -> Choice:
    fixed, free = as_names("fixed", fixed), as_names("free", free)
    module = jax.tree.map(lambda x: to_device(x) if eqx.is_inexact_array(x) else x, module)
    for name in free:
        module = _written_out(module, name, dimension)
    entries = list_entries(module)
    if not any(entry.name == "anisotropy" for entry in entries):
        free = [re.sub(r"\banisotropy\b", "length", name) for name in free]
    verdicts, ties = _verdicts(entries, fixed, free), _ties(entries, tied)
    places = [i for i, entry in enumerate(entries) if verdicts.get(i, _usual(entry))]
    places = [i for i in places if not _overridden(entries[i])]
    # Of parameters that can undo one another, hold the first that the user has not named.
    named = {*verdicts, *(i for members in ties for i in members)}
    for i in sorted(places, key=named.__contains__):
        if isinstance(entries[i].owner, Covariance | RandomField):
            others = (entries[k] for k in places)
            places = [k for k in places if k != i] if _redundant(entries[i], others) else places
    slots = np.arange(len(entries))
    for members in ties:
        if held := [entries[i].label for i in members if i not in places]:
            raise ValueError(f"tied names {', '.join(held)}, which must then be free.")
        slots[np.isin(slots, slots[members])] = slots[members].min()
    return Choice(
        module,
        [entries[i] for i in places],
        [entries[i] for i in sorted(set(range(len(entries))).difference(places))],
        np.unique(slots[places], return_inverse=True)[1],
    )


def _written_out(module: Any, name: str, dimension: int) -> Any:
    """If `name` is of an optional parameter, give that to the kernels that the name reaches."""
    words = split(name)
    if (wanted := next((word for word in words if word in OPTIONAL), None)) is None:
        return module
    entries, scope = list_entries(module), ".".join(words[: words.index(wanted)])
    reached = [entries[i] for i in select("free", scope, entries)] if scope else entries
    return widened(module, wanted, [entry.owner for entry in reached], dimension)


def _verdicts(entries: list[Entry], fixed: list[str], free: list[str]) -> dict[int, bool]:
    """Whether each entry that the user names is free. The narrower of two names wins."""
    choices = [(select("fixed", name, entries), False, name) for name in fixed]
    choices += [(select("free", name, entries), True, name) for name in free]
    for places, is_free, name in choices:
        if is_free and any(places == other for other, also, _ in choices if not also):
            raise ValueError(f"{name!r} is both fixed and free. Take it out of one list.")
    choices.sort(key=lambda choice: (-len(choice[0]), not choice[1]))
    return {place: is_free for places, is_free, _ in choices for place in places}


def _ties(entries: list[Entry], tied: Ties) -> list[list[int]]:
    ties = []
    for group in tied if isinstance(tied, list | tuple) else [tied]:
        members = [i for name in as_names("tied", group) for i in select("tied", name, entries)]
        kinds = {(entries[i].link, entries[i].name) for i in members}
        if len(kinds) > 1 or any(link in (CROSS_NU, CROSS_SILL) for link, _ in kinds):
            raise ValueError(
                f"{', '.join(entries[i].label for i in members)} cannot be tied. Tie parameters of "
                "one name, and neither cross_nu nor the sills between components."
            )
        ties += [members] if members else []
    return ties


def _usual(entry: Entry) -> bool:
    if entry.link is NOISE:
        return entry.value > 0
    return not (entry.name in _HELD and isinstance(entry.owner, Covariance | Marginal))


def _field(entry: Entry) -> Any:
    return next((node for node in entry.nodes if isinstance(node, RandomField)), None)


def _overridden(entry: Entry) -> bool:
    """Whether this is a marginal's mean or std that a function of position takes the place of."""
    field = _field(entry)
    if field is None or not isinstance(entry.owner, Marginal) or entry.name not in ("mean", "std"):
        return False
    profile = getattr(field, entry.name)
    return callable(profile[entry.component or 0] if isinstance(profile, tuple) else profile)


def _redundant(entry: Entry, free: Iterable[Entry]) -> bool:
    """Whether any change in this parameter has no effect, or other free ones can undo it."""
    owner, field = entry.owner, _field(entry)
    if isinstance(owner, Radial | MaternFamily) and entry.name == "angles":
        axes = owner.length if isinstance(owner, Radial) else owner.anisotropy
        stretches = any(x.owner is owner and x.axis is not None for x in free)
        return not stretches and np.ptp(np.asarray(axes)) == 0
    if isinstance(owner, MaternFamily) and entry.name == "anisotropy":
        scales = sum(x.owner is owner and x.name in ("lengths", "anisotropy") for x in free)
        return scales == owner.components + (owner.dimension or 0)
    if field is None or not isinstance(field.kernel, Coregionalization):
        return False
    # With marginals only the ratios of the sills count; without, the sills carry the variance.
    if (entry.name, entry.link) != ("sills" if field.marginals else "std", POSITIVE):
        return False
    own = ("sills", POSITIVE, entry.component)
    return sum((x.name, x.link, x.component) == own for x in free) == len(field.kernel.kernels)
