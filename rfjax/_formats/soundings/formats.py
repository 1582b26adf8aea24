"""Telling the format of a sounding file from its first lines."""

import re
from pathlib import Path

_SIGNS = {
    "GEF": r"^\s*#\s*GEFID\s*=",
    "AGS4": r'^\s*"?GROUP"?\s*,\s*"?[A-Z0-9]{3,4}"?[\s,]*\n\s*"?HEADING',
    "AGS3": r'^"\*\*[A-Z]{4}"',
    "XML": r"\A\s*<(\?xml|\w+[\s:>])",
}
_LOOKED_AT = 20_000  # bytes


def sounding_format(path: Path) -> str | None:
    with open(path, "rb") as file:
        start = file.read(_LOOKED_AT)
    # This leaves the ASCII letters of any encoding.
    text = re.sub(rb"[\x00\x80-\xff]", b"", start).decode().replace("\r", "\n")
    flags = re.MULTILINE | re.IGNORECASE
    return next((name for name, sign in _SIGNS.items() if re.search(sign, text, flags)), None)
