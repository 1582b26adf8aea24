"""Failure probabilities of a limit state `g(xi)`, where ξ is standard normal.

`g` maps `(S, m)` variables to `(S, k)` margins, one column for each way to fail, or to `(S,)`.
Failure is any margin ≤ 0. The methods run their loops on the host.
"""

from ._bounds import bounds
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
    "bounds",
    "external",
    "form",
    "importance",
    "sensitivity",
    "subset",
]
