"""The linear part of a sampler: from its variables to the standardized Gaussian field."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backend import suited
from .._fields.averages import CellRule
from .._fields.observations import Data
from .._points import BLOCK_NUMBERS, Points
from .correction import Kriger
from .roots import Root

LEAST_BLOCK = 16  # samples, which then share each pass over the weights


class Linear(eqx.Module):
    """The field at Q points, less its mean. The outputs are those points, or cells of them."""

    root: Root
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
        least = min(LEAST_BLOCK, 16 * suited(BLOCK_NUMBERS) // self.terms) if shared else 1
        return max(suited(BLOCK_NUMBERS) // self.terms, least * (4 if self.kriger else 1), 1)

    def __call__(self, xi: Float[Array, "S M"]) -> Float[Array, "Q n S"]:
        prior = self.root(xi[:, : self.root.terms])
        values = prior if self.index is None else prior[self.index]
        if self.kriger is None:
            return values
        system = self.kriger.system
        rows, components = system.data.places()
        noisy, errors = system.data.noisy, xi[:, self.root.terms :].T
        assert self.data_sites is not None
        simulated = prior[self.data_sites[rows], components]
        simulated = simulated.at[noisy].add(system.noise[noisy, None] * errors)
        return values - self.kriger(simulated, self.points)

    def averaged(self, values: Float[Array, "Q n S"]) -> Float[Array, "P n S"]:
        return values if self.cells is None else self.cells(values)

    def at_outputs(self, xi: Float[Array, "S M"]) -> Float[Array, "P n S"]:
        return self.averaged(self(xi))


def pulled_back(
    function: Callable[[Array], Array], terms: int, sums: Float[Array, "P n k"]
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
