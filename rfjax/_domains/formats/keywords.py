"""The keywords of a deck that bear on its mesh. A name may be cut to any prefix that is its own."""

from collections.abc import Collection

# With their parameters.
READ = {
    "NODE": ("NSET", "SYSTEM", "INPUT"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT", "FILE", "OFFSET", "SOLIDELEMENTNUMBERING"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "INCLUDE": ("INPUT", "PASSWORD"),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART", "INSTANCE", "LIBRARY"),
    "SYSTEM": (),
    "ENDPART": (),
    "ENDINSTANCE": (),
}
# These make or move nodes and elements.
REFUSED = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION"),
    *("IMPORT", "SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
)
# *Parameter has no bearing, but is itself a prefix of a keyword that has.
KEYWORDS = frozenset([*READ, *REFUSED, "PARAMETER"])


def meanings(word: str, names: Collection[str]) -> list[str]:
    """The names that the word is, or else may be short for."""
    if word in names:
        return [word]
    found = sorted(name for name in names if word and name.startswith(word))
    return found[:1] if found[:1] == ["PARAMETER"] and "PART" not in found else found


def plain(word: str) -> str:
    """Case and blanks do not count in a deck."""
    return "".join(word.split()).upper()
