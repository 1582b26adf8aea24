"""The linear part of a sampler: from its variables to the standardized Gaussian field."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._utils.backend import device_block_size
from .._utils.points import BLOCK_NUMBERS, Points
from .cell_averages import CellRule
from .factors.dense import CovarianceFactor
from .matheron import KrigingMap
from .readings.hidden import HiddenValues
from .readings.observations import Data

# The fewest samples in a block, so that they share each pass over the weights.
LEAST_BLOCK = 16


class LinearMap(eqx.Module):
    """The field at Q points, less its mean. The outputs are those points, or cells of them."""

    factor: CovarianceFactor
    sites: Points
    index: Int[Array, " Q"] | None  # the site of each point, unless they are the same
    cells: CellRule | None
    kriging: KrigingMap | None = None
    data_sites: Int[Array, " L"] | None = None

    @property
    def points(self) -> Points:
        return self.sites if self.index is None else self.sites.take(self.index)

    @property
    def data(self) -> Data | None:
        return None if self.kriging is None else self.kriging.system.data

    @property
    def hidden(self) -> HiddenValues | None:
        """The values at some data, which are given here, and have variables of their own."""
        return None if self.kriging is None else self.kriging.hidden

    @property
    def outputs(self) -> int:
        if self.cells is not None:
            return self.cells.count
        return len(self.sites) if self.index is None else len(self.index)

    @property
    def terms(self) -> int:
        """Those of the prior, and then one for each noisy value."""
        return self.factor.terms + (len(self.data.noisy) if self.data else 0)

    @property
    def block(self) -> int:
        """How many samples to compute at once."""
        numbers = device_block_size(BLOCK_NUMBERS)
        has_weights = self.kriging is not None or "circulant" not in self.factor.name
        least = min(LEAST_BLOCK, 16 * numbers // self.terms) if has_weights else 1
        if self.kriging is not None:
            least *= 4  # Kriging reads the most weights.
        return max(numbers // self.terms, least, 1)

    def __call__(
        self, xi: Float[Array, "S M"], shifts: Float[Array, "E S"] | float = 0.0
    ) -> Float[Array, "Q n S"]:
        """`shifts` are added to the values of the data."""
        prior = self.factor(xi[:, : self.factor.terms])
        return self.conditioned(prior, xi[:, self.factor.terms :], shifts=shifts)

    def conditioned(
        self,
        prior: Float[Array, "N n S"],
        noise: Float[Array, "S L"],
        some: Int[Array, " q"] | None = None,
        shifts: Float[Array, "E S"] | float = 0.0,
    ) -> Float[Array, "q n S"]:
        """Matheron's rule: the prior less what is kriged from it, at all or `some` points."""
        values = prior if self.index is None else prior[self.index]
        if self.kriging is None:
            return values if some is None else values[some]
        simulated = self.at_data(prior, noise) - shifts
        if some is None:
            return values - self.kriging(simulated, self.points)
        return values[some] - self.kriging.at_some(simulated, self.points, some)

    def at_data(
        self, prior: Float[Array, "N n S"], noise: Float[Array, "S L"]
    ) -> Float[Array, "E S"]:
        """The readings that such a prior and such noise would give."""
        assert self.kriging is not None and self.data_sites is not None
        system = self.kriging.system
        rows, components = system.data.places()
        noisy = system.data.noisy
        simulated = prior[self.data_sites[rows], components]
        return simulated.at[noisy].add(system.noise[noisy, None] * noise.T)

    def prior_weights(
        self, sums: Float[Array, "P n k"]
    ) -> tuple[Float[Array, "N n k"], Float[Array, "k L"]]:
        """The weights of the prior and of the noise in k weighted sums of the outputs."""
        prior = jnp.zeros((len(self.sites), *sums.shape[1:]))
        noise = jnp.zeros((sums.shape[2], self.terms - self.factor.terms))
        _, pull_back = jax.vjp(lambda *x: self.averaged(self.conditioned(*x)), prior, noise)
        return pull_back(sums)

    def of_hidden(self) -> Float[Array, "P n k"]:
        """Columns whose squares sum to about the variance that the hidden values add.

        An error is a share of all the variance, and so of this part too.
        """
        assert self.kriging is not None and self.hidden is not None
        return self.averaged(self.kriging(self.hidden.rough_spread(), self.points))

    def averaged(self, values: Float[Array, "Q n S"]) -> Float[Array, "P n S"]:
        """Averages over the cells, if the outputs are cells."""
        return values if self.cells is None else self.cells(values)

    def at_outputs(self, xi: Float[Array, "S M"]) -> Float[Array, "P n S"]:
        return self.averaged(self(xi))


def pulled_back(
    function: Callable[[Array], Array], terms: int, sums: Float[Array, "*results k"]
) -> Float[Array, "k M"]:
    """The transpose of a linear function: each variable's weight in k sums of its results."""
    return jax.vjp(function, jnp.zeros((sums.shape[-1], terms)))[1](sums)[0]


def covariance_rows(
    function: Callable[[Array], Array],
    terms: int,
    shape: tuple[int, int],
    entries: Int[Array, " k"],
) -> Float[Array, "P n k"]:
    """The covariance of a linear function's results with some of them, by their flat index."""
    units = jnp.arange(shape[0] * shape[1])[:, None] == entries
    return function(pulled_back(function, terms, units.astype(float).reshape(*shape, -1)))
