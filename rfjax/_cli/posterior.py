"""The posterior that `rfjax fit` adds to a model file."""

from typing import Any, NamedTuple

from .._calibration.maximum_likelihood import Setup, set_up
from .._calibration.result import Calibration
from .._fields.observations import Observations
from .._io.model import Layer
from .._io.posterior_table import posterior_text
from .._io.tables import Table
from .._messages import announce, in_layer, warn
from .._posterior.inference import Inference
from .._posterior.priors import given_priors
from .._posterior.result import uncertain_field


class Found(NamedTuple):
    report: str  # as it was printed
    table: str  # for the model file


def _setup(layer: Layer, table: Table, options: dict[str, Any]) -> Setup:
    data = Observations(table.points, table.values, layer.noise)
    names = options["fixed"], options["free"], options["tied"]
    return set_up("posterior", layer.field, data, *names, options.get("neighbours"))


def check_priors(layer: Layer, table: Table | None, options: dict[str, Any]) -> None:
    """Raise before any long step if a prior does not suit the model."""
    if layer.priors and table is not None:
        given_priors(layer.priors, _setup(layer, table, options).guide.choice)


def find_posterior(
    layer: Layer, table: Table, options: dict[str, Any], fit: Calibration
) -> Found | None:
    """`layer` has the fitted values. If there is no posterior, the fit is still worth keeping."""
    with in_layer(layer.region):
        announce("finding the posterior")
        try:
            setup = _setup(layer, table, options)
            problem = setup.problem._replace(approximation=fit._approximation)
            inference = Inference(setup, layer.priors, key=0, progress=True)
            posterior = inference.run(problem, setup.guide.given, fit._shortcomings)
        except ValueError as error:
            warn(f"There is no posterior, so samples will have too small a spread. {error}")
            return None
        title = "" if layer.region is None else f"layer {layer.region!r}\n"
        print(report := f"\n{title}{posterior}")
        if not posterior.converged:
            warn("The posterior cannot be trusted. Its notes say why.")
    return Found(report, posterior_text(layer, table, uncertain_field(posterior)))
