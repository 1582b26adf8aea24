"""Decoding text files."""

import codecs
from pathlib import Path

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, path: Path) -> str | None:
    """The text of a Unicode file, or None if it is in a legacy code page."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    # Zero bytes in a file without a mark mean UTF-16, and their places give its byte order.
    if encoding == "utf-8" and b"\0" in raw[:400]:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return clean(raw.decode(encoding))
    except UnicodeDecodeError:
        if encoding == "utf-8":
            return None
        raise ValueError(f"{path} is damaged, or is not a text file. Save it as UTF-8.") from None


def decode_any(raw: bytes, path: Path) -> str:
    """The text of a file in which only names depend on the code page, so the usual one will do."""
    return decode(raw, path) or clean(raw.decode("cp1252", "replace"))


def clean(text: str) -> str:
    """The text with Unix line ends, and without byte order marks or a DOS end-of-file mark."""
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
