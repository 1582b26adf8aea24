"""Decoding text files, and reading numbers as people write them."""

import codecs
import re
import unicodedata
from pathlib import Path

# No file says which of these it is in. Numbers read the same in all, so only names depend on it.
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp1255",
    "cp1256",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
    "cp850",
    "mac_roman",
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_MEASURED = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", "–", "—"}


def decode(raw: bytes, path: Path) -> str | None:
    """The text of a Unicode file, or None if it is in a legacy code page."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:400]:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return clean(raw.decode(encoding))
    except UnicodeDecodeError:
        if encoding == "utf-8":
            return None
        raise ValueError(f"{path} is damaged, or is not a text file. Save it as UTF-8.") from None


def clean(text: str) -> str:
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def simplify(name: str) -> str:
    """A name without what varies between typists: case, spaces, hyphens and Unicode form."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").strip().lstrip("'#% ")
    return re.sub(r"[\s_-]+", "_", name.casefold())


def not_measured(cell: str) -> bool:
    return cell.lower() in _NOT_MEASURED


def tidy(cell: str) -> str:
    """A cell without padding, a typographic minus or a spreadsheet's marks for text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "")
    return cell.strip().removeprefix("'")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    return {
        mark: float(re.sub(rf"[^\deE+{mark}-]", "", re.sub("[dD]", "e", cell)).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }
