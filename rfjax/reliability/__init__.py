"""Failure probabilities of a limit state `g(xi)`, which maps `(S, m)` to `(S,)`.

Failure is `g ≤ 0`, and ξ is standard normal. The methods run their loops on the host.
"""

from ._external import external
from ._form import form
from ._importance import importance
from ._limit_state import FailedRuns
from ._result import Result
from ._sensitivity import Sensitivity, sensitivity
from ._subset import subset

__all__ = [
    "FailedRuns",
    "Result",
    "Sensitivity",
    "external",
    "form",
    "importance",
    "sensitivity",
    "subset",
]
