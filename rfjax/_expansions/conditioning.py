"""Conditioning shape functions on data (Schöbi and Sudret 2015, section 2.2.3)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._gaussian.kriging.exact import Kriging
from .._gaussian.kriging.shape_functions import NodalShapes, Shapes, ShapeSum
from .._gaussian.latent import Latent
from .._gaussian.readings.observations import Data
from .._numerics.linalg.arithmetic import einsum
from .._utils.arrays import to_indices, traced
from .._utils.compiling import jit


def conditional_shapes(kriging: Kriging, shapes: NodalShapes) -> Shapes:
    """The same combinations of the conditional covariance, which are 0 at exact data."""
    at_data = kriging.data.gather(shapes(kriging.data.sites))
    constraints = None
    if kriging.drift is not None:
        constraints = -einsum("qip,iqm->pm", kriging.drift(shapes.nodes), shapes.weights)
    return ShapeSum(shapes, kriging.interpolate(-at_data, constraints))


def hoffmann_ribak(
    latent: Latent, earlier: Data | None, shapes: Shapes, projection: Shapes | None
) -> tuple[Shapes, Shapes | None, int]:
    """H and c given the data of `latent`, and the number of variables added for their noise.

    `shapes` and `projection` already hold the `earlier` data, which come first among the rows.
    """
    assert latent.kriging is not None
    data = latent.kriging.data
    old = 0
    noisy = data.noisy
    if earlier is not None:
        if traced(noisy, data.entries):
            raise TypeError("Under jit, condition once on all the data instead of in two steps.")
        old = earlier.values.size
        entries = np.asarray(data.entries)
        noisy = to_indices([k for k in np.asarray(noisy) if entries[k] >= old])
    shapes, projection = _condition(latent.kriging, (shapes, projection), noisy, old)
    return shapes, projection, len(noisy)


@jit
def _condition(
    kriging: Kriging, parts: tuple[Shapes, Shapes | None], noisy: Int[Array, " k"], old: int
) -> tuple[Shapes, Shapes | None]:
    data = kriging.data
    noise = jnp.zeros((len(data.entries), len(noisy)))
    noise = noise.at[noisy, jnp.arange(len(noisy))].set(kriging.noise[noisy])

    def condition(shapes: Shapes) -> Shapes:
        # What the expansion would have measured. At earlier data, its shapes are already 0.
        simulated = data.gather(shapes(data.sites)) * (data.entries >= old)[:, None]
        terms = simulated.shape[1]
        if len(noisy):
            shapes = shapes.combine(jnp.eye(terms, terms + len(noisy)))
        return ShapeSum(shapes, kriging.interpolate(-jnp.hstack([simulated, noise])))

    shapes, projection = parts
    return condition(shapes), None if projection is None else condition(projection)
