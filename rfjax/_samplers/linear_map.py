"""The linear part of a sampler: from its variables to the standardized Gaussian field."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._fields.cell_averages import CellRule
from .._kriging.observations import Data
from .._utils.backend import device_block_size
from .._utils.points import BLOCK_NUMBERS, Points
from .factors import CovarianceFactor
from .matheron import Kriger

LEAST_BLOCK = 16  # samples, which then share each pass over the weights


class Linear(eqx.Module):
    """The field at Q points, less its mean. The outputs are those points, or cells of them."""

    root: CovarianceFactor
    sites: Points
    index: Int[Array, " Q"] | None  # the site of each point, unless they are the same
    cells: CellRule | None
    kriger: Kriger | None = None
    data_sites: Int[Array, " L"] | None = None

    @property
    def points(self) -> Points:
        return self.sites if self.index is None else self.sites.take(self.index)

    @property
    def data(self) -> Data | None:
        return None if self.kriger is None else self.kriger.system.data

    @property
    def outputs(self) -> int:
        if self.cells is not None:
            return self.cells.count
        return len(self.sites) if self.index is None else len(self.index)

    @property
    def terms(self) -> int:
        """Those of the prior, and then one for each noisy value."""
        return self.root.terms + (len(self.data.noisy) if self.data else 0)

    @property
    def block(self) -> int:
        """How many samples to compute at once."""
        shared = self.kriger is not None or "circulant" not in self.root.name
        least = (
            min(LEAST_BLOCK, 16 * device_block_size(BLOCK_NUMBERS) // self.terms) if shared else 1
        )
        return max(
            device_block_size(BLOCK_NUMBERS) // self.terms, least * (4 if self.kriger else 1), 1
        )

    def __call__(self, xi: Float[Array, "S M"]) -> Float[Array, "Q n S"]:
        return self.conditioned(self.root(xi[:, : self.root.terms]), xi[:, self.root.terms :])

    def conditioned(
        self,
        prior: Float[Array, "N n S"],
        noise: Float[Array, "S L"],
        some: Int[Array, " q"] | None = None,
    ) -> Float[Array, "q n S"]:
        """From the prior at the sites, and the variables of the noise, to all or `some` points."""
        values = prior if self.index is None else prior[self.index]
        if self.kriger is None:
            return values if some is None else values[some]
        simulated = self.at_data(prior, noise)
        if some is None:
            return values - self.kriger(simulated, self.points)
        return values[some] - self.kriger.at_some(simulated, self.points, some)

    def at_data(
        self, prior: Float[Array, "N n S"], noise: Float[Array, "S L"]
    ) -> Float[Array, "E S"]:
        """The readings that such a prior and such noise would give."""
        assert self.kriger is not None and self.data_sites is not None
        system = self.kriger.system
        rows, components = system.data.places()
        noisy = system.data.noisy
        simulated = prior[self.data_sites[rows], components]
        return simulated.at[noisy].add(system.noise[noisy, None] * noise.T)

    def prior_weights(
        self, sums: Float[Array, "P n k"]
    ) -> tuple[Float[Array, "N n k"], Float[Array, "k L"]]:
        """The weights of the prior and of the noise in k weighted sums of the outputs."""
        prior = jnp.zeros((len(self.sites), *sums.shape[1:]))
        noise = jnp.zeros((sums.shape[2], self.terms - self.root.terms))
        _, pull_back = jax.vjp(lambda *x: self.averaged(self.conditioned(*x)), prior, noise)
        return pull_back(sums)

    def averaged(self, values: Float[Array, "Q n S"]) -> Float[Array, "P n S"]:
        return values if self.cells is None else self.cells(values)

    def at_outputs(self, xi: Float[Array, "S M"]) -> Float[Array, "P n S"]:
        return self.averaged(self(xi))


def pulled_back(
    function: Callable[[Array], Array], terms: int, sums: Float[Array, "*results k"]
) -> Float[Array, "k M"]:
    """The weight of each variable in k weighted sums of a linear function's results."""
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
