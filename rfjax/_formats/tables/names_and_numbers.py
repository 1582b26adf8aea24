"""Reading names and numbers as people write them."""

import re
import unicodedata

# A legacy file does not say which of these it is in. Only names depend on it, and no number.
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
_NOT_MEASURED = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", "–", "—"}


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


def possible_values(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    return {
        mark: float(re.sub(rf"[^\deE+{mark}-]", "", re.sub("[dD]", "e", cell)).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }
