"""What a user asks of a sampler, beside the field and the points."""

from typing import NamedTuple


class Request(NamedTuple):
    """The first three are the arguments of `rf.sampler`."""

    tolerance: float = 0.02
    leading: int = 0
    averages: bool = False
    order: int | None = None  # the Gauss points on each axis of a cell, if the user sets them
