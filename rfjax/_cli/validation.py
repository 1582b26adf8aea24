"""Cross-validation of a model file's layers, for `rfjax fit` and for the report."""

from .._io.model import Layer
from .._io.posterior_toml import read_posterior
from .._io.tables import Table
from .._utils.messages import in_layer, warn
from .._validation.cross_validation import OneHole, cross_validate
from .._validation.result import CrossValidation


def validate(layer: Layer, table: Table, with_posterior: bool) -> CrossValidation | str:
    """The result, or else the reason why there is none. A fault of the model gets a warning."""
    with in_layer(layer.region):
        try:
            if with_posterior:  # Its noise multiplies that of the observations.
                return cross_validate(read_posterior(layer), table.observations(1.0))
            return cross_validate(layer.field, table.observations(layer.noise))
        except OneHole:
            return "No cross-validation: the data are from one hole."
        except ValueError as error:
            warn(f"Nothing says whether the model predicts a hole that it has not seen. {error}")
            return f"No cross-validation: {error}"
