"""Names and numbers as people write them, and text that stays text in a table."""

import re
import unicodedata

_NOT_MEASURED = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", "–", "—"}
SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|st\.?d(ev)?|count"
    r"|summe|gesamt|mittel(wert)?|somme|moyenne|suma|media|promedio)\W*",
    re.IGNORECASE,
)
# What begins with a letter, and is still a value or a date to a spreadsheet or to pandas.
_VALUE = re.compile(
    r"true|false|inf(inity)?|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\d ,./-]+",
    re.IGNORECASE,
)


def simplify(name: str) -> str:
    """A name without what varies between typists: case, spaces, hyphens and Unicode form."""
    name = unicodedata.normalize("NFKC", name).replace("\u200b", "").strip().lstrip("'#% ")
    return re.sub(r"[\s_-]+", "_", name.casefold())


def not_measured(cell: str) -> bool:
    return cell.lower() in _NOT_MEASURED


def tidy(cell: str) -> str:
    """A cell without padding or typographic forms. One that is marked as text stays as it is."""
    if not cell.isascii() and not cell.lstrip().startswith("'"):
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "")
    return cell.strip()


def marked(name: str) -> str:
    """A name as a cell. It gets the spreadsheets' mark for text if it could be read otherwise."""
    is_special = _VALUE.fullmatch(name) or SUMMARY.fullmatch(name) or not_measured(name)
    is_plain = name[:1].isalpha() and tidy(name) == name and not is_special
    return name if is_plain or not name else f"'{name}"


def unmarked(cell: str) -> str:
    return cell.removeprefix("'")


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
