"""The posterior that `rfjax fit` adds to a model file."""

from typing import Any, NamedTuple

import numpy as np

from .._fields.posterior import unwrapped
from .._formats.models.model import Layer
from .._formats.models.posterior_toml import posterior_text, table_text
from .._formats.tables.table import Table
from .._inference.fit.fit_problem import Setup, set_up
from .._inference.fit.result import Calibration
from .._inference.posterior.given_priors import given_priors
from .._inference.posterior.inference import Inference
from .._model.marginals.trend import Trend
from .._utils.messages import in_layer, warn
from .._utils.progress import announce


class PosteriorTexts(NamedTuple):
    report: str
    summary: str
    toml: str  # for the model file


def setup_of(layer: Layer, table: Table, options: dict[str, Any]) -> Setup:
    """With the plain likelihood, as a posterior takes it."""
    data = layer.observations(table)
    names = options["fixed"], options["free"], options["tied"]
    return set_up("fit", layer.field, data, *names, options.get("neighbours"), options["use"])


def check_start(layer: Layer, table: Table, options: dict[str, Any]) -> None:
    """Raise before any long step if the data or a prior do not suit the model."""
    given_priors(layer.priors, setup_of(layer, table, options).starting_values.selection)


def rehearse(layer: Layer, table: Table, options: dict[str, Any]) -> None:
    Inference(setup_of(layer, table, options), layer.priors, progress=False).rehearse()


def check_origins(start: Layer, written: Layer, table: Table, options: dict[str, Any]) -> None:
    """Raise if the fit has moved the origin of a trend, and a prior refers to that origin."""
    components = range(start.field.components)
    moved = [not np.allclose(_origin(start, i), _origin(written, i)) for i in components]
    if not start.priors or not any(moved):
        return
    selection = setup_of(start, table, options).starting_values.selection
    for index in given_priors(start.priors, selection):
        entry = selection.free[index]
        component = entry.component or 0
        if entry.name in ("intercept", "std") and moved[component]:
            new = _origin(written, component)
            raise ValueError(
                f"The best trend is not positive at its origin, which the prior of {entry.label} "
                f"refers to. Set origin = {np.round(new, 2).tolist()}, give the priors for that "
                "place, and fit again."
            )


def _origin(layer: Layer, component: int) -> np.ndarray:
    """The origin of the component's first trend, or zero."""
    for profiles in (layer.field.mean, layer.field.std):
        if isinstance(profiles, tuple) and isinstance(trend := profiles[component], Trend):
            return np.asarray(trend.origin)
    return np.zeros(1)


def find_posterior(
    layer: Layer, table: Table, options: dict[str, Any], fit: Calibration, whole: Table
) -> PosteriorTexts:
    """The posterior of a fitted layer. If that fails, warn and keep the fit.

    `table` has the rows that were fitted, and `whole` also any spikes that were left out.
    """
    with in_layer(layer.region):
        announce("finding the posterior")
        try:
            setup = setup_of(layer, table, options)
            problem = setup.problem._replace(approximation=fit._approximation)
            inference = Inference(setup, layer.priors, progress=True)
            posterior = inference.run(problem, setup.starting_values.given, fit._accuracy)
            uncertain = unwrapped(posterior)
        except ValueError as error:
            warn(f"There is no posterior, so the model can only be sampled as known. {error}")
            reason = f"No posterior: {error}"
            return PosteriorTexts(reason, reason, table_text(layer, {"missing": str(error)}))
        for note in posterior.notes:
            warn(note)
    toml = posterior_text(layer, whole, uncertain, options["fixed"])
    return PosteriorTexts(str(posterior), posterior._text(details=False), toml)
