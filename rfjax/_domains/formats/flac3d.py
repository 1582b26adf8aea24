"""FLAC3D's grid files, as text or binary. Zone groups are the regions, and faces are left out."""

import collections
import io
import re
import struct
from pathlib import Path
from typing import Any

from ..._utils.text import Decoder
from .contents import Contents, require_text
from .listing import Listing, integers, read_lines, reals

# By the number of gridpoints. Pyramids and degenerate bricks are bricks with a corner repeated.
_ZONES = {
    4: ("tetra", [0, 1, 2, 3]),
    5: ("hexahedron", [0, 1, 4, 2, 3, 3, 3, 3]),
    6: ("wedge", [0, 1, 3, 2, 4, 5]),
    7: ("hexahedron", [0, 1, 4, 2, 3, 6, 6, 5]),
    8: ("hexahedron", [0, 1, 4, 2, 3, 6, 7, 5]),
}
_GROUP = re.compile(r"""\s*\w+\s+(?:"([^"]*)"|'([^']*)'|(\S+))(?:\s+SLOT\s+(.*\S))?\s*""", re.I)


def read_flac3d(path: Path, decode: Decoder) -> Contents:
    with open(path, "rb") as file:
        is_binary = b"\0" in file.read(8)
    listing = Listing()
    (_read_binary if is_binary else _read_text)(path, decode, listing)
    contents = listing.contents()
    names = {key: key.split("\n") for key in contents.regions}
    uses = collections.Counter(name for name, _ in names.values())
    regions = {}
    aliases = {}
    for key, (name, slot) in names.items():
        in_slot = "=".join([slot.strip("\"'"), name])  # as FLAC3D writes it in a range
        regions[name if uses[name] == 1 else in_slot] = contents.regions[key]
        aliases[in_slot.casefold()] = contents.regions[key]
    return contents._replace(regions=regions, aliases=aliases)


def _add_zone(listing: Listing, number: int, nodes: Any) -> None:
    if len(nodes) not in _ZONES:
        raise ValueError(
            f"zone {number} has {len(nodes)} gridpoints. Check that the file is whole."
        )
    kind, order = _ZONES[len(nodes)]
    listing.add_element(number, kind, [nodes[k] for k in order])


def _read_text(path: Path, decode: Decoder, listing: Listing) -> None:
    group = None
    for line, text in read_lines(path, decode):
        fields = text.partition(";")[0].replace(",", " ").split()
        if not fields or fields[0].startswith("*"):
            continue
        word = fields[0].upper()
        if word.isdecimal():
            if group is not None:
                listing.groups[group].extend(integers(fields, line))
            continue
        group = None
        if word == "G" and len(fields) == 5:
            listing.add_node(integers(fields[1:2], line)[0], reals(fields[2:], line))
        elif word == "Z" and len(fields) > 3 and fields[1][1:] == str(len(fields) - 3):
            number, *nodes = integers(fields[2:], line)
            _add_zone(listing, number, nodes)
        elif word == "ZGROUP" and (match := _GROUP.fullmatch(text)):
            group = f"{match[1] or match[2] or match[3] or ''}\n{match[4] or ''}"
        elif word not in ("F", "FGROUP") and (listing.node_numbers or word in ("G", "Z")):
            raise ValueError(
                f"line {line} is no whole gridpoint, zone, face or group: {text!r:.60}."
            )


def _read_binary(path: Path, decode: Decoder, listing: Listing) -> None:
    require_text(2 * path.stat().st_size)
    file = io.BytesIO(path.read_bytes())

    def take(layout: str) -> tuple[Any, ...]:
        return struct.unpack(f"<{layout}", file.read(struct.calcsize(f"<{layout}")))

    def text() -> str:
        return decode(file.read(*take("H")), "the name of a group").replace("\n", " ")

    try:
        take("2I")  # the format's mark and version
        for _ in range(*take("I")):
            number, *coordinates = take("I3d")
            listing.add_node(number, coordinates)
        for _ in range(*take("I")):
            number, count = take("2I")
            _add_zone(listing, number, take(f"{count}I"))
        for _ in range(*take("I")):
            group = f"{text()}\n{text()}"
            listing.groups[group].extend(take(f"{take('I')[0]}I"))
    except struct.error:
        raise ValueError(
            "it ends early, or is of another version. Export the grid as text."
        ) from None
