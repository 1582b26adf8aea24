"""What calibration fits: a field and the noise of its data."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._fields.field import RandomField
from .._parameters.declared import Declaration, Declared, parameter
from .._parameters.ranges import Range

# Logarithmic above the model's `small_noise` and linear below, so that no noise at all is an
# ordinary optimum and not one at infinity.
NOISE = Range(
    "noise",
    lambda x, model, _: model._small_noise * jnp.abs(jnp.sinh(x)),
    lambda value, model, _: np.arcsinh(value / np.asarray(model._small_noise)),
)


class Model(Declared):
    field: RandomField
    noise: Float[Array, " n"] = parameter(NOISE, over="components")
    _small_noise: Float[Array, " n"]

    @property
    def _components(self) -> tuple[str, ...]:
        return self.field.names

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        declared = super()._declaration(name, index)
        return (
            declared._replace(free=bool(np.asarray(self.noise)[index] > 0)) if index else declared
        )
