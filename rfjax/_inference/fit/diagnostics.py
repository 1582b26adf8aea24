"""What to refuse before a fit, and what to warn of after it."""

import numpy as np

from ..._fields.field import RandomField
from ..._fields.preparation import transform_of
from ..._gaussian.kriging.validation import check_support
from ..._gaussian.readings.observations import Data
from ..._model.kernels.covariance import Covariance
from ..._model.kernels.cross_ranges import validity_ratio_of
from ..._model.kernels.derived import standardized
from ..._model.marginals.distributions import Normal
from ..._model.marginals.trend import LinearTrend, varies
from ..._model.parameters.names import Entry, list_entries
from ..._model.parameters.selection import Selection
from ..._model.parameters.vector import Parameters
from ..._utils.messages import precision_hint
from ..optimize.hessian import Hessian
from ..optimize.lbfgs import Iterate
from .regression import PooledData
from .starting_values import StartingValues

# A fitted std this many times that of the data gets a warning. A long correlation alone explains a
# smaller ratio.
MAX_STD_RATIO = 5


def check_data(field: RandomField, free: list[Entry], pool: PooledData) -> None:
    """Raise if the data cannot estimate the free parameters."""
    if not free:
        raise ValueError("Every parameter is fixed. Free one, or call log_likelihood.")
    dimension = pool.points.shape[1]
    Covariance._check(field.kernel, dimension)
    # The start pulls a free correlation into its range.
    if not any(entry.link.kind == "correlation" for entry in free):
        field.kernel._check(dimension)
    for i, (name, column) in enumerate(zip(field.names, pool.values.T)):
        column = column[~np.isnan(column)]
        own = [x for x in free if x.component == i or (x.symmetric and x.position[-1] == i)]
        if own and not column.size:
            raise ValueError(
                f"{name} has no data, so {', '.join(x.label for x in own)} cannot be estimated. "
                f"Add data, drop the component, or pass fixed=[{name!r}]."
            )
        sides = set(pool.censored[~np.isnan(pool.values[:, i]), i].tolist())
        if sides in ({1}, {-1}) and any(x.under("mean") and (x.component or 0) == i for x in free):
            raise ValueError(
                f"Every value of {name} is only a bound, all on one side, so its mean cannot be "
                f"estimated. Add measured values, or fix mean[{name}]."
            )
        if any(x.name in ("std", "sills") for x in own) and np.ptp(column) == 0:
            raise ValueError(
                f"Every value of {name} is {column[0]:.6g}, so its std cannot be estimated. Add "
                f"data, or fix std[{name}].{precision_hint()}"
            )


def check_positive(field: RandomField, data: Data) -> None:
    """Raise if a positive quantity has exact values that are not positive. No fit can mend that."""
    values = np.asarray(data.values)
    impossible = (values <= 0) & (np.asarray(data.noise) == 0)
    if data.censored is not None:
        impossible &= np.asarray(data.censored) <= 0
    impossible &= [x._trend == "scale" for x in field.marginals or [Normal] * field.components]
    if impossible.any():
        check_support(
            transform_of(field),
            data,
            np.where(impossible, np.nan, 0).ravel()[np.asarray(data.entries)],
        )


def check_trends(starting_values: StartingValues) -> None:
    """Raise if the points cannot separate the terms of a trend."""
    starting_values.exponential.check()
    entries = [
        starting_values.free[i]
        for i in (*starting_values.mean.repeated, *starting_values.std.repeated)
    ]
    if labels := [entry.label for entry in entries if isinstance(entry.owner, LinearTrend)]:
        raise ValueError(
            f"At these points, {', '.join(labels)} cannot be told from the other terms of the "
            f"trend. Pass fixed={labels} if the points lie on a line or a plane, or give "
            f"LinearTrend an origin= near them.{precision_hint()}"
        )


def fit_notes(
    starting_values: StartingValues,
    path: list[Iterate],
    hessian: Hessian,
    converged: bool,
    max_steps: int,
) -> tuple[str, ...]:
    """The warnings about a fit's convergence and its estimates."""
    notes = []
    selection = starting_values.selection
    parameters = starting_values.parameters
    edge, uncertain = _unreliable(selection, parameters, hessian, path[-1], converged)
    if not converged and len(path) > max_steps:
        notes.append(f"The fit did not converge in {max_steps} steps. Raise max_steps.")
    elif not converged:
        stuck = "It may be stuck at the edge of the valid range: use a simpler model. "
        notes.append(
            "The fit did not converge: no step raises the likelihood, though its slope is not 0. "
            + (stuck if edge else "")
            + "The covariance matrix may be close to singular: give the data a noise, use a "
            f"rougher kernel, or fix some parameters.{precision_hint()}"
        )
    if edge:
        notes.append(
            f"The estimate of {', '.join(edge)} is at the edge of the valid range, where standard "
            "errors do not hold."
        )
    if uncertain:
        notes.append(
            f"The data cannot pin down {', '.join(uncertain)}. Add data, try another model, or "
            "sample from the posterior, which carries that uncertainty."
        )
    return tuple(notes)


def spread_notes(field: RandomField, free: list[Entry], pool: PooledData) -> tuple[str, ...]:
    """A warning for each fitted std that is far above that of the data."""
    if varies(field.mean) or not (field.marginals or standardized(field.kernel) is field.kernel):
        return ()  # the parameter `std` is then not the field's
    notes = []
    labels = {entry.label for entry in free}
    for entry in list_entries(field):
        if entry.name != "std" or entry.label not in labels or entry.component is None:
            continue
        if pool.censored[:, entry.component].any():  # Bounds scatter less than the values would.
            continue
        if (ratio := entry.value / pool.scales()[entry.component]) > MAX_STD_RATIO:
            notes.append(
                f"{entry.label} is {ratio:.0f} times the std of the data, so samples will scatter "
                "far more than they do. Look at the variograms: the model may lack a noise, a "
                "trend or a second structure."
            )
    return tuple(notes)


def _unreliable(
    selection: Selection, parameters: Parameters, hessian: Hessian, last: Iterate, converged: bool
) -> tuple[list[str], list[str]]:
    """The names of the estimates at the edge of their range, and of the others that are vague."""
    # Vague is a standard error of a factor e, of a radian, or of ten times the data's spread.
    limits = [10 if x.link.kind == "real" and x.name != "angles" else 1 for x in selection.free]
    vague = np.linalg.norm(hessian.covariance_factor(), axis=1)[selection.slots] > limits
    fitted = list_entries(parameters.filled(last.at.values))
    kernels = {x.leaf: x.owner for x in fitted if x.link.kind in ("correlation", "sill")}
    ratios = {leaf: validity_ratio_of(each, parameters.dimension) for leaf, each in kernels.items()}
    edge = []
    uncertain = []
    for entry, is_vague, raw in zip(selection.free, vague, last.raw):
        at_edge = is_vague and entry.link.kind in ("correlation", "bounded") and abs(raw) > 1
        if entry.link.kind in ("correlation", "sill"):
            at_edge |= ratios[entry.leaf][entry.position[:-2]] > (0.999 if converged else 0.99)
        if at_edge:
            edge.append(entry.label)
        elif is_vague and entry.link.kind not in ("noise", "cross_nu"):
            uncertain.append(entry.label)
    return edge, uncertain
