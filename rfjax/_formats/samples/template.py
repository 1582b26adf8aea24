"""Text that is written once for each cell, with its number and its values filled in."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from ..._utils.messages import suggestion

# CalculiX reads only the first 20 characters of a number, and this takes at most 19.
NUMBER_FORMAT = ".12g"

_TOKEN = re.compile(r"\{\{|\}\}|\{([^{}:\n]+)(?::([^{}\n]*))?\}|[{}]")
_LIKE_A_NAME = re.compile(r"\w+([.\[!]\S*)?")


@dataclasses.dataclass(frozen=True)
class Template:
    """`pattern` is for `str.format`, and its fields are only the positions of `names`."""

    pattern: str
    names: tuple[str, ...]

    @classmethod
    def parse(cls, text: str, examples: Mapping[str, Any]) -> "Template":
        """`examples` has a value for each name that may be used. Other braces stay as they are."""
        names: list[str] = []
        doubled = 0

        def replaced(token: re.Match[str]) -> str:
            nonlocal doubled
            name = token[1]
            spec = token[2]
            if token[0] == "{{" or (token[0] == "}}" and doubled):
                doubled += 1 if token[0] == "{{" else -1
                return token[0]
            if name in examples:
                names.append(name)
                return f"{{{len(names) - 1}:{_checked(token[0], spec, examples[name])}}}"
            if name and _LIKE_A_NAME.fullmatch(name) and not text.endswith("$", 0, token.start()):
                raise ValueError(
                    f"{token[0]} is not known. {suggestion(name, examples)} For the braces "
                    "themselves, double them."
                )
            return token[0].replace("{", "{{").replace("}", "}}")

        return cls(_TOKEN.sub(replaced, text), tuple(names))

    def filled(self, columns: Mapping[str, Any]) -> str:
        """Once for each row of the columns."""
        return "".join(map(self.pattern.format, *(columns[name] for name in self.names)))


def _checked(token: str, spec: str | None, example: Any) -> str:
    spec = spec or (NUMBER_FORMAT if isinstance(example, float) else "")
    try:
        if re.search(r"\d{4}|c$", spec):
            raise ValueError("it is no format for a number")
        format(example, spec)
    except ValueError as error:
        raise ValueError(
            f"{token} cannot be filled with a value such as {example!r} ({error}). Formats are "
            "Python's, as in .6e for a value and 8d for a count."
        ) from None
    return spec
