"""What the column `layer` says of the strata: their order, and each hole's bounds on a bottom."""

import graphlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from .._formats.models.model import Model
from .._formats.tables.table import Table
from .._utils.arrays import rows_by_name
from .._utils.messages import warn
from .layer_rows import COLUMN, named, names_in

LISTED_HOLES = 8  # in a message
# Two rows around a boundary give its level, half-way, if their gap is at most this share of the std
# of such levels. What that leaves out has a std of 1.5% of theirs.
NARROW = 0.05
FARTHEST_ASIDE = 5.0  # that the next row of a hole may lie beyond an inclination of 45°
CURE = (
    f"Strata need one order for the whole site. In the column {COLUMN!r}, give layers that "
    "alternate one name, or give a layer that comes back a name of its own."
)


def listed(texts: Sequence[str], separator: str = ", ") -> str:
    more = [f"and {len(texts) - LISTED_HOLES} more"] * (len(texts) > LISTED_HOLES)
    return separator.join([*texts[:LISTED_HOLES], *more])


def _logs(table: Table, layers: Int[np.ndarray, " L"]) -> dict[str, Int[np.ndarray, " rows"]]:
    """Each hole's rows that have a layer, from the top down."""
    rows = np.flatnonzero(layers >= 0)
    rows = rows[np.argsort(-table.points[rows, -1], kind="stable")]
    logs = {hole: rows[own] for hole, own in rows_by_name(table.holes[rows]).items()}
    for hole, own in logs.items():
        steps = np.diff(table.points[own], axis=0)
        asides = np.linalg.norm(steps[:, :-1], axis=1)
        if (jumps := np.flatnonzero(asides + steps[:, -1] > FARTHEST_ASIDE)).size:
            first, second = map(table.place, own[jumps[0] : jumps[0] + 2])
            raise ValueError(
                f"{table.path}: {first} and {second} are of one hole, {hole}, and lie "
                f"{asides[jumps[0]]:.3g} apart on the map. Give each hole a name of its own."
            )
        # Of two rows at a boundary, the one that goes on with the layer above comes first.
        for i in np.flatnonzero(steps[:, -1] == 0):
            above, upper, lower, below = np.pad(layers[own], 1, constant_values=-1)[i : i + 4]
            if upper != above == lower or lower != below == upper:
                own[[i, i + 1]] = own[[i + 1, i]]
    return logs


def _sequence(layers: Int[np.ndarray, " rows"]) -> list[int]:
    return [layer for layer, _ in itertools.groupby(layers.tolist())]


def layers_in_order(table: Table) -> list[str]:
    """The names in the column, from the top down."""
    names = names_in(table)
    if len(names) < 2:
        raise ValueError(
            f"--strata needs a column {COLUMN!r} in {table.path} that names each row's layer, with "
            f"two names or more; it has {names or 'none'}. Fill it in, or drop --strata."
            + table.hint
        )
    layers = named(table, names, None)
    sequences = {hole: _sequence(layers[rows]) for hole, rows in _logs(table, layers).items()}
    if again := [hole for hole, own in sequences.items() if len(set(own)) < len(own)]:
        logs = _described(again, sequences, names)
        raise ValueError(
            f"{table.path}: a layer comes back lower down in these holes:{logs}\n{CURE}"
        )
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    holes: dict[tuple[int, int], list[str]] = {}
    for hole, own in sequences.items():
        sorter.add(own[0])
        for upper, lower in itertools.pairwise(own):
            sorter.add(lower, upper)
            holes.setdefault((upper, lower), []).append(hole)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        steps = "; ".join(
            f"{names[upper]!r} lies on {names[lower]!r} in {listed(holes[upper, lower])}"
            for upper, lower in itertools.pairwise(error.args[1])
        )
        raise ValueError(
            f"{table.path}: the holes differ in their order: {steps}. {CURE}"
        ) from None
    levels = [table.points[layers == k, -1].mean() for k in range(len(names))]
    return [names[k] for k in _highest_first(sorter, levels)]


def _highest_first(sorter: graphlib.TopologicalSorter[int], levels: list[float]) -> Iterator[int]:
    """Where no hole decides between two layers, their mean levels do."""
    ready: list[int] = []
    while ready := sorted([*ready, *sorter.get_ready()], key=levels.__getitem__):
        yield ready[-1]
        sorter.done(ready.pop())


def _described(holes: list[str], sequences: dict[str, list[int]], names: Sequence[str]) -> str:
    logs = [f"{hole}: {', '.join(names[k] for k in sequences[hole])}" for hole in holes]
    return "\n  " + listed(logs, "\n  ")


def bounds_by_bottom(table: Table, model: Model) -> dict[str | None, Table | None]:
    """The holes' data on each bottom that is a field, by its name."""
    bounds = bounds_on_bottoms(table, model.strata) if model.strata else []
    for k, bottom in enumerate(model.bottoms):
        if isinstance(bottom, float):
            _check_level(table, model.strata, k, bottom)
    return {x.region: own for x, own in zip(model.bottoms, bounds) if not isinstance(x, float)}


def _check_level(table: Table, names: Sequence[str], k: int, level: float) -> None:
    """Warn of rows on the wrong side of a bottom that the model fixes."""
    layers, levels = named(table, names, None), table.points[:, -1]
    is_wrong = np.where(layers == k, levels < level, (layers > k) & (levels > level))
    if holes := list(dict.fromkeys(table.holes[is_wrong].tolist())):
        warn(
            f"{table.path}: the model fixes the bottom of {names[k]!r} at {level:g}, and these "
            f"holes find it elsewhere: {listed(holes)}. Samples have the wrong layer there. "
            "Correct the level, or remove that [[bottom]] and fit with --strata."
        )


def bounds_on_bottoms(table: Table, names: Sequence[str]) -> list[Table | None]:
    """For each layer but the last, a table over all axes but the last, whose values are levels."""
    layers = named(table, names, None)
    logs = _logs(table, layers)
    sequences = {hole: _sequence(layers[rows]) for hole, rows in logs.items()}
    if wrong := [hole for hole, own in sequences.items() if own != sorted(own)]:
        raise ValueError(
            f"{table.path}: the model's layers are {', '.join(names)} from the top down, and these "
            f"holes have another order:{_described(wrong, sequences, names)}\n{CURE} "
            f"Check too that {table.axes[-1]} is the level, up, and not the depth."
        )
    return [_bounds(table, layers, list(logs.values()), k) for k in range(len(names) - 1)]


def _bounds(
    table: Table, layers: Int[np.ndarray, " L"], logs: list[np.ndarray], k: int
) -> Table | None:
    """The bottom is below the layer's own rows, and above those of all later layers.

    It may be above those of earlier layers too, since the layer has then pinched out.
    """
    pairs = [np.append(rows[layers[rows] == k][-1:], rows[layers[rows] > k][:1]) for rows in logs]
    middles = [table.points[pair, -1].mean() for pair in pairs if len(pair) == 2]
    narrow = NARROW * np.std(middles or [0])
    rows, places, levels, sides = [], [], [], []
    for pair in filter(len, pairs):
        points = table.points[pair]
        is_upright = np.linalg.norm(np.ptp(points[:, :-1], axis=0)) <= narrow
        is_exact = len(pair) == 2 and is_upright and np.ptp(points[:, -1]) <= narrow
        for row in pair[: 1 if is_exact else 2]:
            rows.append(row)
            places.append(points[:, :-1].mean(axis=0) if is_upright else table.points[row, :-1])
            levels.append([points[:, -1].mean() if is_exact else table.points[row, -1]])
            sides.append([0 if is_exact else 1 if layers[row] > k else -1])
    if not rows:
        return None
    return table.take(np.array(rows))._replace(
        points=np.array(places),
        values=np.array(levels),
        censored=np.array(sides),
        axes=table.axes[:-1],
        units=[""],
    )
