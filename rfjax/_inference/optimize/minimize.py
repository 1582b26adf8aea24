"""Lowering any differentiable loss over the valid parameters of a module."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from ..._model.parameters.names import Entry, Names
from ..._model.parameters.selection import Ties
from ..._model.parameters.vector import Parameters, Vector, parametrize, starting_vector
from ..._utils.arrays import epsilon, to_argument, traced
from ..._utils.checks import as_count, as_flag, as_positive
from ..._utils.messages import precision_hint, warn
from ..._utils.progress import Progress
from .lbfgs import Iterate, Objective, descend
from .newton import step_off_saddle
from .objective import objective

SADDLE = 1e-6  # the least gain, relative to the loss, for which a point counts as no minimum
DIRECTIONS = 12  # each costs one gradient; the lowest curvature is among the first to show


class Minimum(eqx.Module):
    """The result of `rf.minimize`.

    Attributes:
        module: The best module that was found.
        loss: Its loss.
        converged: Whether it is a minimum.
        history: The loss at the start and after each step.

    Example:
        >>> import rfjax as rf
        >>> found = rf.minimize(lambda kernel: (kernel.length - 3) ** 2, rf.Exponential(1.0))
        >>> round(float(found.module.length), 2)
        3.0
    """

    module: Any
    loss: float
    converged: bool
    history: Float[np.ndarray, " steps"]


class _Scalar(eqx.Module):
    """A user's loss in the form that `objective` takes."""

    loss: Callable[[Any], Any]
    weight: Float[Array, ""]  # of the barrier

    def __call__(self, parameters: Parameters, module: Any) -> tuple[Array, Array]:
        value = jnp.asarray(self.loss(module))
        if value.size != 1:
            raise TypeError(f"loss must return one number, got shape {value.shape}. Sum it.")
        return value.reshape(()) + self.weight * parameters.barrier(module), value.reshape(())


def minimize(
    loss: Callable[[Any], Any],
    module: Any,
    fixed: Names = (),
    *,
    free: Names = (),
    tied: Ties = (),
    dimension: int | None = None,
    tolerance: float = 1e-9,
    max_steps: int = 500,
    progress: bool = True,
) -> Minimum:
    """A local minimum of `loss(module)`, which must work under `jit` and `grad`.

    Where the search comes to rest, it looks for a direction in which the loss curves down, and
    goes on along that. So it does not end at a saddle, as a symmetric start otherwise would.

    Args:
        loss: A function of the module that returns one number.
        module: The start: a kernel, a field, an array or any tree of these.
        fixed: The names of parameters to hold, as for `calibrate`.
        free: The names of parameters to vary that are held by default.
        tied: Names, or lists of names, that each share one value.
        dimension: That of the space in which kernels stay valid. By default it is their own if
            they have one, else 3, which covers 1 and 2.
        tolerance: The search ends when steps gain less than this, relative to the loss or to the
            gain so far.
        max_steps: The most steps to take.
        progress: Whether a long search reports on standard error.

    Returns:
        The best `module` found, its `loss`, whether the search `converged`, and the loss at each
        step as `history`. It warns if it did not converge.

    Raises:
        TypeError: If the loss is not one number, or the call is inside `jit`, `grad` or `vmap`.
        ValueError: If the loss or its gradient is not finite at the start.

    Example:
        >>> import rfjax as rf
        >>> found = rf.minimize(lambda kernel: (kernel.length - 3) ** 2, rf.Exponential(1.0))
        >>> round(float(found.module.length), 2)
        3.0
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of the module, got {type(loss).__name__}.")
    if traced(module):
        raise TypeError("minimize runs its own loop: call it outside jit, grad and vmap.")
    max_steps = as_count("max_steps", max_steps)
    tolerance = max(as_positive("tolerance", tolerance), 4 * epsilon())
    selection, parameters = parametrize(module, fixed, free, tied, dimension)
    raw = starting_vector(selection, parameters)
    chosen = selection.free
    scaling = (
        scipy.sparse.diags_array(selection.shared(_units(selection.module, chosen)))
        @ selection.copies()
    )

    first = objective(parameters, _Scalar(loss, to_argument(0.0)))(raw)
    if first.value == np.inf:
        faulty = [x.label or "module" for x, g in zip(chosen, first.gradient) if not np.isfinite(g)]
        cause = f"its gradient in {', '.join(faulty[:8])} is not finite"
        cause = cause if faulty else "the module is not a valid model"
        raise ValueError(
            f"At the start the loss is {first.score:.6g}"
            + (f", but {cause}" if np.isfinite(first.score) else "")
            + f". Start where the loss and its gradient are finite.{precision_hint()}"
        )
    evaluate = objective(parameters, _Scalar(loss, to_argument(1e-6 * abs(first.value))))
    path = [Iterate(raw, evaluate(raw) if parameters.constraints else first)]
    report = Progress(as_flag("progress", progress), "loss")
    stalled = _descend(evaluate, path, scaling, tolerance, max_steps, report)
    while (downward := _downward_direction(evaluate, path[-1], scaling)) is not None:
        gain = max(tolerance, SADDLE) * _scale(path)
        if not (lower := step_off_saddle(evaluate, path[-1], downward, gain)):
            break
        if len(path) > max_steps:
            stalled = False
            break
        path.append(lower)
        stalled = _descend(evaluate, path, scaling, tolerance, max_steps, report)
    slope = np.abs(scaling.T @ path[-1].at.gradient).max()
    stationary = len(path) <= max_steps and slope <= max(1e-3, 30 * epsilon() ** 0.5) * _scale(path)
    converged = bool(stationary or (stalled and not path[-1].blocked))
    if len(path) == 1 and _is_flat(evaluate, path[0], scaling):
        converged = False
        warn(
            "minimize cannot move: the gradient of the loss is 0 at and around the start. Counts, "
            "comparisons and rounding have no gradient. Smooth the loss, or start elsewhere."
        )
    elif not converged:
        cure = "Raise max_steps or tolerance."
        if len(path) <= max_steps:
            cure = f"The loss is rough or not finite nearby.{precision_hint()}"
        warn(f"minimize stopped after {len(path) - 1} steps without converging. {cure}")
    history = np.array([point.at.score for point in path])
    return Minimum(parameters.filled(path[-1].at.values), float(history[-1]), converged, history)


def _descend(
    evaluate: Objective,
    path: list[Iterate],
    scaling: Any,
    tolerance: float,
    max_steps: int,
    report: Progress,
) -> bool:
    """Add steps to the path. True if they came to gain almost nothing."""
    for point in itertools.islice(descend(evaluate, path[-1], scaling), max_steps + 1 - len(path)):
        path.append(point)
        report(f"step {len(path) - 1}", point.at.score)
        if _gain(path, 3) <= tolerance * _scale(path):
            return True
    # Out of steps, or no step gains anything, as at a kink.
    return 1 < len(path) <= max_steps and _gain(path, 1) <= 1e-4 * _scale(path)


def _gain(path: list[Iterate], steps: int) -> float:
    """How much the last steps have lowered the loss."""
    return path[max(len(path) - 1 - steps, 0)].at.value - path[-1].at.value


def _scale(path: list[Iterate]) -> float:
    """The size of the loss, against which gains are judged."""
    return max(abs(path[-1].at.value), _gain(path, len(path)))


def _units(module: Any, free: list[Entry]) -> Vector:
    """A step of about unit effect in each entry. Most links already give that."""
    leaves = jax.tree.leaves(module)
    arrays = {leaf: np.asarray(leaves[leaf]) for leaf in {entry.leaf for entry in free}}
    sizes = {leaf: x.std() or np.abs(x).max() or 1.0 for leaf, x in arrays.items()}
    return np.array(
        [sizes[x.leaf] if x.link.kind == "real" and x.name != "angles" else 1 for x in free]
    )


def _is_flat(objective: Objective, point: Iterate, scaling: Any) -> bool:
    """Whether the gradient is exactly 0, here and a short step to either side."""
    if point.at.gradient.any():
        return False
    step = scaling @ np.random.default_rng(0).normal(scale=0.1, size=scaling.shape[1])
    return not any(objective(raw).gradient.any() for raw in (point.raw + step, point.raw - step))


def _downward_direction(objective: Objective, point: Iterate, scaling: Any) -> Vector | None:
    """By Lanczos' method, with differences of the gradient for products with the Hessian."""
    width = epsilon() ** 0.3
    basis = np.zeros((0, scaling.shape[1]))
    products = basis
    vector = np.random.default_rng(0).normal(size=scaling.shape[1])
    for _ in range(min(DIRECTIONS, scaling.shape[1])):
        vector = np.linalg.qr(np.vstack([basis, vector]).T)[0][:, -1]
        ahead = objective(point.raw + width * (scaling @ vector))
        if ahead.value == np.inf:
            return None
        basis = np.vstack([basis, vector])
        vector = scaling.T @ (ahead.gradient - point.at.gradient) / width
        products = np.vstack([products, vector])
    hessian = basis @ products.T
    eigenvalues, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return scaling @ (axes[:, 0] @ basis) if eigenvalues[0] < 0 else None
