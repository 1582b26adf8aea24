"""Saying when the samples of one draw should not share their Gaussian correlation.

A sampler takes the Nataf correction of a draw at the most likely means and stds. A larger std or a
smaller mean makes a marginal more skewed, and then its Gaussian field should be more strongly
correlated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._fields.field import RandomField
from ..._fields.preparation import needs_correction
from ..._fields.uncertain import Moments, UncertainField
from ..._model.marginals.distributions import NORMAL_NODES
from ..._model.marginals.nataf import hermite_series, variance_of
from ..._utils.arrays import to_device
from ..._utils.compiling import jit_small
from .laplace import TAIL_AT

# A weak Gaussian correlation that should be larger by this factor at a rare mean or std gives a
# warning. In trials with lognormal fields, a factor of 1.5 did no harm, and 2.7 could halve a
# probability of 1e-3.
WARNED_FACTOR = 2.0


def shared_correlation_notes(field: UncertainField) -> list[str]:
    """A note for each component whose Nataf correction depends much on its mean or std."""
    middle = int(field.draw_at(0))
    at_mode = field.draws[middle].field
    if field.moments is None or not needs_correction(at_mode):
        return []
    axes = np.eye(field.moments.terms)
    xi = to_device(TAIL_AT * np.vstack([np.zeros(len(axes)), axes, -axes]))
    usual, *rare = np.asarray(_linear_shares(field.moments.of_draw(middle), at_mode, xi))
    return [
        f"The data leave the skewness of {name} so uncertain that one Nataf correction cannot "
        "serve all samples. For an average, a probability of 1e-3 or less can be several times too "
        "small. Fit again with gaussian_kernel=True (gaussian = true in a model file), which needs "
        "no correction."
        for name, factor in zip(field.names, usual / np.min(rare, axis=0))
        if factor > WARNED_FACTOR
    ]


@jit_small
def _linear_shares(
    moments: Moments, at_mode: RandomField, xi: Float[Array, "S p"]
) -> Float[Array, "S n"]:
    """The share of each marginal's variance that is linear in the Gaussian field.

    The Nataf correction divides a weak correlation by it.
    """

    def shares(xi: Array) -> Array:
        marginals = moments.field(at_mode, jnp.int32(0), xi).marginals or ()
        values = jnp.stack([each.from_normal(to_device(NORMAL_NODES)) for each in marginals])
        mean, series = hermite_series(values)
        return series[:, 0] ** 2 / variance_of(values, mean)

    return jax.vmap(shares)(xi)
