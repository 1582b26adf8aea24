"""What predicts a hole: a field or a posterior with its data, as some parameter sets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._fields.field import RandomField
from ..._fields.posterior import unwrapped
from ..._fields.preparation import checked_prior, prior_of, unconditioned
from ..._fields.uncertain import Moments, UncertainField
from ..._gaussian.density.padding import COARSE_SIZES, padded
from ..._gaussian.kriging.drift import UnknownMeanOption
from ..._gaussian.kriging.validation import check_places, check_support
from ..._gaussian.latent import Latent
from ..._gaussian.readings.expectation_propagation import trial_standardize
from ..._gaussian.readings.observations import Data, Observations, as_data, with_other_noise
from ..._model.kernels.covariance import Covariance
from ..._model.marginals.nataf_checks import definite_kernel
from ..._model.marginals.nataf_repair import Shrunk, shrunk
from ..._model.marginals.transform import Transform
from ..._utils.arrays import ArrayLike, to_argument
from ..._utils.compiling import jit_small
from ..._utils.modules import replace
from ..._utils.points import Points

# A posterior is represented by as many parameter sets as this many cubed values of factorization
# buy, which is a second or two, within these bounds. Many values leave the parameters little doubt.
WORK = 3e10
MIN_SETS = 4
MAX_SETS = 64
MANY_VALUES = 200  # From here on, half the most sets give the same coverage to half a point.


class Source(NamedTuple):
    field: RandomField  # without data; of a posterior, with its central values
    uncertain: UncertainField | None
    observations: Observations | None  # The noise of a parameter set multiplies theirs.
    unknown_mean: UnknownMeanOption = False

    @classmethod
    def of(cls, model: Any) -> "Source":
        """A field or a posterior, with the data that it holds."""
        model = unwrapped(model)
        data = model.observations
        if isinstance(model, RandomField):
            return cls(unconditioned(model), None, data, model.unknown_mean)
        if data is not None:
            noise = np.asarray(as_data(data).noise) * (np.asarray(model.centre.noise) > 0)
            data = with_other_noise(data, noise)
        return cls(model.centre.field, model, data, model.unknown_mean)

    @property
    def data(self) -> Data | None:
        return None if self.observations is None else as_data(self.observations)

    @property
    def noise(self) -> Float[np.ndarray, " n"] | float:
        """The central factor on the noise of the data."""
        return 1.0 if self.uncertain is None else np.asarray(self.uncertain.centre.noise)


class ParameterSet(NamedTuple):
    kernel: Covariance
    transform: Transform
    noise: Float[np.ndarray, " n"] | float


def entry_rows(observations: Observations) -> np.ndarray:
    return np.asarray(as_data(observations).entries) // observations.values.shape[1]


def entry_holes(observations: Observations) -> np.ndarray:
    return observations.holes[entry_rows(observations)]


def with_noise_times(data: Data, factor: ArrayLike) -> Data:
    return replace(data, noise=to_argument(np.asarray(data.noise) * np.asarray(factor)))


def checked(source: Source, targets: Points) -> Latent:
    """The central prior with a definite kernel. The check of the data is padded, as all else is."""
    data = source.data
    sites = targets if data is None else data.sites
    prior = checked_prior(source.field, sites)
    if data is not None:
        data = with_noise_times(data, source.noise)
        check_places(prior.transform, data, source.unknown_mean)
        values = jit_small(trial_standardize)(prior.transform, padded(data, COARSE_SIZES))
        check_support(prior.transform, data, np.asarray(values)[: len(data.entries)])
    return replace(prior, kernel=definite_kernel(prior.kernel, sites))


def parameter_sets(source: Source, prior: Latent, work: float) -> list[ParameterSet]:
    """They are spread evenly over the posterior. Each will take this much work."""
    if (uncertain := source.uncertain) is None:
        return [ParameterSet(prior.kernel, prior.transform, 1.0)]
    has_many = source.data is not None and len(source.data.entries) >= MANY_VALUES
    count = 2 ** int(np.log2(np.clip(WORK / max(work, 1), MIN_SETS, MAX_SETS / (1 + has_many))))
    moments = uncertain.moments
    size = 1 + (moments.terms if moments else 0)
    sets = []
    for xi in _normal_lattice(count, size, np.random.default_rng(0).uniform(0, count, size)):
        index = int(uncertain.draw_at(xi[0]))
        draw = uncertain.draws[index]
        own = moments and moments.of_draw(index)
        corrected, transform = _prior(own, draw.field, to_argument(xi[1:]))
        kernel = shrunk(corrected, prior.dimension)
        if isinstance(kernel, Shrunk) and not np.asarray(kernel.weight):
            kernel = corrected
        sets.append(ParameterSet(kernel, transform, np.asarray(draw.noise)))
    return sets


@jit_small
def _prior(moments: Moments | None, field: RandomField, xi: Array) -> tuple[Covariance, Transform]:
    return prior_of(field if moments is None else moments.field(field, jnp.int32(0), xi))


def _normal_lattice(count: int, size: int, shift: ArrayLike) -> Float[np.ndarray, "count size"]:
    """Standard normal points that cover space evenly. Their `count` is a power of 2.

    Each axis in turn takes the step that gives the least error (Sloan and Reztsov 2002). `shift`
    is in steps of the lattice.
    """
    options = np.outer(np.arange(1, count, 2), np.arange(count)) % count
    errors = 1 + (options / count) ** 2 - options / count + 1 / 6
    product = np.ones(count)
    columns = []
    for _ in range(size):
        best = np.round(errors @ product, 9).argmin()  # rounded, so that the first of a tie wins
        product *= errors[best]
        columns.append(options[best])
    return scipy.special.ndtri((np.column_stack(columns) + shift) % count / count)
