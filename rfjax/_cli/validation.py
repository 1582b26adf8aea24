"""Cross-validation of a model file's layers, for `rfjax fit` and for the report."""

from .._formats.models.model import Layer
from .._formats.models.posterior_toml import read_posterior
from .._formats.tables.table import Table
from .._inference.validation.cross_validation import OneHole, cross_validate
from .._inference.validation.result import CrossValidation
from .._utils.messages import in_layer, warn


def validate(layer: Layer, table: Table, with_posterior: bool) -> CrossValidation | str:
    """The result, or else the reason why there is none. A fault of the model gets a warning."""
    with in_layer(layer.region):
        try:
            if with_posterior:  # Its noise multiplies that of the observations.
                return cross_validate(read_posterior(layer), layer.observations(table, 1.0))
            return cross_validate(layer.field, layer.observations(table))
        except OneHole:
            return "No cross-validation: the data are from one hole."
        except ValueError as error:
            warn(f"Nothing says whether the model predicts a hole that it has not seen. {error}")
            return f"No cross-validation: {error}"
