"""Calling a user's model so that its faults come back as values.

Whatever an executor then raises is a fault of the executor. Workers load this module, so it imports
nothing else of rfjax.
"""

import contextvars
import copy
import pickle
import threading
import traceback
from collections.abc import Callable
from typing import Any


def guarded_call(model: Callable[[Any], Any], xi: Any, timeout: float | None) -> tuple[Any, Any]:
    """The result and None, or None and the error."""
    try:
        result = model(xi) if timeout is None else _within(timeout, model, xi)
        return copy.deepcopy(result), None  # A solver may write its next result to the same array.
    except (Exception, SystemExit) as error:
        return None, _portable(error)


def _within(timeout: float, model: Callable[[Any], Any], xi: Any) -> Any:
    """Python cannot stop a thread, so a run that is late is left to end by itself."""
    outcome: list[tuple[Any, BaseException | None]] = []

    def run() -> None:
        try:
            outcome.append((model(xi), None))
        except BaseException as error:
            outcome.append((None, error))

    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
    thread.start()
    thread.join(timeout)
    if not outcome:
        raise TimeoutError(f"the run took more than {timeout:g} s")
    result, error = outcome[0]
    if error is not None:
        raise error
    return result


def _portable(error: BaseException) -> BaseException:
    """The error, or one with its text if it could not be sent back from a worker."""
    place = "".join(traceback.format_tb(error.__traceback__)[-3:])
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"The model raised it here:\n{place}")
    return error
