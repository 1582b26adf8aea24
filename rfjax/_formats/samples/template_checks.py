"""Checking that a filled template says to a solver what its author meant."""

import re

import numpy as np

from ..._domains.deck_sets import lacks_numbers, set_has_others
from ..._domains.mesh import Mesh
from ..._utils.messages import warn
from .template import Template

# These end a name, a string or a line in the input of some solver, or begin a keyword or a comment.
_SYNTAX = re.compile(r"""[,;"'`$#=\\{}\[\]]|^\*""")
# The name of a set that a deck's keyword makes or adds to. The fields in it are `{0:}` and so on.
_SET = re.compile(r"""(?im)^[ \t]*\*[ \t]*els\w*[ \t]*,.*?\bels\w*[ \t]*=([^,\r\n]+)""")


def check_labels(template: Template, labels: np.ndarray | None) -> None:
    """Raise if a label would be read as more than a name, and warn if one is repeated."""
    if labels is None or "label" not in template.names:
        return
    if len(np.unique(labels)) < len(labels):
        warn("Some labels occur twice, so a solver may not tell those points apart.")
    for label in labels.tolist() if labels.dtype.kind == "U" else ():
        if _SYNTAX.search(label) or not label.isprintable():
            raise ValueError(
                f"The label {label!r:.60} has a character that a solver takes for part of its "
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
