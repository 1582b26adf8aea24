"""Cross-validation of a model file's layers, for `rfjax fit` and for the report."""

import numpy as np

from .._io.model import Layer
from .._io.posterior_toml import read_posterior
from .._io.tables import Table
from .._utils.messages import in_layer, warn
from .._utils.progress import announce
from .._validation.cross_validation import predict_holes
from .._validation.result import CrossValidation


def validate(layer: Layer, table: Table, with_posterior: bool) -> CrossValidation | str:
    """The result, or else the reason why there is none. A fault of the model gets a warning."""
    if len(set(table.holes[np.isfinite(table.values).any(axis=1)])) < 2:
        return "No cross-validation: the data are from one hole."
    with in_layer(layer.region):
        announce("predicting each hole from the others")
        try:
            if with_posterior:  # Its noise multiplies that of the observations.
                result = predict_holes(read_posterior(layer), table.observations(1.0))
            else:
                result = predict_holes(layer.field, table.observations(layer.noise))
        except ValueError as error:
            warn(f"Nothing says whether the model predicts a hole that it has not seen. {error}")
            return f"No cross-validation: {error}"
        for note in result.notes:
            warn(note)
    return result
