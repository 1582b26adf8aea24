"""`rfjax import`."""

import argparse
import glob
from pathlib import Path

import numpy as np

from .._formats.atomic import check_writable, replacing
from .._formats.soundings.sounding import QUANTITIES, number
from .._formats.soundings.table import SoundingTable, header_of, read_soundings, write_table
from .._utils.arrays import rows_by_name
from .._utils.checks import as_choice
from .display import print_table
from .figures import figure_file
from .inputs import protect

MANY_ROWS = 3000  # beyond which a fit takes minutes


def run(arguments: argparse.Namespace) -> None:
    files = [path for name in arguments.files for path in _matching(name)]
    as_choice("kind of table", arguments.out.suffix.lower(), (".csv",))
    for output in (check_writable(arguments.out), arguments.plot):
        protect(output, files)
    table = read_soundings(
        files, thin=arguments.thin, levels=_levels(arguments.level), encoding=arguments.encoding
    )
    names = [name for name in QUANTITIES if header_of(name) in table]
    _print_holes(table, names)
    for note in table.notes:
        print(note)
    if len(table["z"]) > MANY_ROWS and arguments.thin is None:
        print("Readings this dense make a fit and its samples slow. For speed, try --thin 0.1.")
    with figure_file(arguments.plot, 2, 0.4 + 0.5 * len(names)) as figure:
        if figure is not None:
            from ..plot._site import draw_soundings

            draw_soundings(figure, table, {name: header_of(name) for name in names})
        with replacing(arguments.out) as path:
            write_table(path, table)
        print(f"wrote {arguments.out}: {len(table['z']):,} rows")


def _matching(name: Path) -> list[Path]:
    """Windows leaves a pattern such as *.gef to the program."""
    return [name] if name.exists() else sorted(map(Path, glob.glob(str(name)))) or [name]


def _levels(texts: list[str]) -> dict[str, float] | float | None:
    levels = {}
    for text in texts:
        hole, _, value = text.rpartition("=")
        if (level := number(value)) is None:
            raise ValueError(f"--level takes HOLE=LEVEL or LEVEL, with a number; got {text!r}.")
        levels[hole.strip()] = level
    if "" in levels and len(texts) > 1:
        raise ValueError("Give --level once for all holes, or once for each with its name.")
    return levels.get("", levels or None)


def _print_holes(table: SoundingTable, names: list[str]) -> None:
    rows = []
    for hole, own in rows_by_name(table["hole"]).items():
        first = own[0]
        place = [f"{table[axis][first]:.1f}" for axis in "xy"]
        ground = table["z"][first] + table["depth"][first]
        counts = []
        for name in names:
            text = f"{np.isfinite(table[header_of(name)][own]).sum():,}"
            if f"{name}_censored" in table and (
                bounds := np.count_nonzero(table[f"{name}_censored"][own])
            ):
                text += f" ({bounds} bounds)"
            counts.append(text)
        rows.append((hole, *place, f"{ground:.2f}", f"{table['depth'][own].max():.2f}", *counts))
    print_table(("hole", "x", "y", "ground level", "depth", *names), rows)
    if "layer" in table:
        layers = rows_by_name(table["layer"])
        print(
            "strata: "
            + ", ".join(f"{name or 'none'} ({len(own):,})" for name, own in layers.items())
        )
