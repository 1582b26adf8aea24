"""Figures, in matplotlib. Each function draws on `ax`, or on new axes, and returns them."""

from .._utils.checks import import_extra

import_extra("matplotlib", "plot")

from ._curves import convergence, sobol, spectrum, variogram  # noqa: E402
from ._failures import failure, shares  # noqa: E402
from ._fields import conditional, error, modes, samples  # noqa: E402
from ._updates import update  # noqa: E402

__all__ = [
    "conditional",
    "convergence",
    "error",
    "failure",
    "modes",
    "samples",
    "shares",
    "sobol",
    "spectrum",
    "update",
    "variogram",
]
