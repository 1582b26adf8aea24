"""Text that is written once for each cell, and checks that a solver will read it as meant."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._domains.mesh import Mesh, lacks_numbers, set_has_others
from ..._utils.messages import suggestion, warn

# CalculiX reads only the first 20 characters of a number, and this takes at most 19.
NUMBER_FORMAT = ".12g"

_TOKEN = re.compile(r"\{\{|\}\}|\{([^{}:\n]+)(?::([^{}\n]*))?\}|[{}]")
_LIKE_A_NAME = re.compile(r"\w+([.\[!]\S*)?")
# These end a name, a string or a line in the input of some solver, or begin a keyword or a comment.
_SYNTAX = re.compile(r"""[,;"'`$#=\\{}\[\]]|^\*""")
# The name of a set that a deck's keyword makes or adds to. The fields in it are `{0:}` and so on.
_SET = re.compile(r"""(?im)^[ \t]*\*[ \t]*els\w*[ \t]*,.*?\bels\w*[ \t]*=([^,\r\n]+)""")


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


def check_labels(template: Template, labels: np.ndarray | None) -> None:
    """Raise if a label would be read as more than a name, and warn if one is repeated."""
    if labels is None or "label" not in template.names:
        return
    if len(np.unique(labels)) < len(labels):
        warn("Some labels occur twice, so a solver may not tell those points apart.")
    check_plain("label", labels.tolist() if labels.dtype.kind == "U" else ())


def check_plain(kind: str, names: Iterable[str]) -> None:
    for name in names:
        if _SYNTAX.search(name) or not name.isprintable():
            raise ValueError(
                f"The {kind} {name!r:.60} has a character that a solver takes for part of its "
                "syntax. Use letters, digits, dots, hyphens and underscores."
            )


def check_against_mesh(template: Template, mesh: Mesh, at: str | None) -> None:
    """Warn if the labels are not the file's own, and raise if a set's name is taken."""
    if "label" not in template.names or at == "nodes":
        return
    if lacks_numbers(mesh):
        warn(
            "No element numbers were read from the mesh's file, so {label} only counts its cells "
            "from 0. Check that your solver numbers them so."
        )
    for pattern in _SET.findall(template.pattern):
        used = {template.names[int(k)] for k in re.findall(r"(?<!\{)\{(\d+):", pattern)}
        for label in mesh.labels.tolist() if used == {"label"} else ():
            name = pattern.format(*[label] * len(template.names)).strip().strip('"')
            # The deck may include an earlier sample, whose sets are the same.
            if set_has_others(mesh, name, label):
                raise ValueError(
                    f"The template makes a set {name}, and the deck has one of that name with "
                    "other elements. The solver would join the two. Use a name such as "
                    "RFJAX_E{label}."
                )
