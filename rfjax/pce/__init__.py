"""Sparse polynomial chaos: a cheap surrogate for a solver, as a function of the variables ξ."""

from ._fit import fit
from ._inputs import Inputs
from ._sobol import SobolIndices
from ._surrogate import Surrogate

__all__ = ["Inputs", "SobolIndices", "Surrogate", "fit"]
