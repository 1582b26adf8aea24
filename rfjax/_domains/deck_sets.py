"""What the deck that a mesh came from says of its element numbers and sets."""

import numpy as np

from .mesh import Mesh


def lacks_numbers(mesh: Mesh) -> bool:
    """Whether its labels are only a count, since its file gave no element numbers."""
    return (mesh._source or mesh)._lacks_numbers


def set_has_others(mesh: Mesh, name: str, label: int | str) -> bool:
    """Whether the deck has an element set of this name with any element but this one."""
    deck = mesh._source or mesh
    key = "".join(name.split()).casefold()
    members = deck._aliases.get(key, np.zeros(0, int))
    return key in deck._partial_sets or bool((deck.labels[members] != label).any())
