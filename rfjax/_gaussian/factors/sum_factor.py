"""Sampling the terms of a sum separately.

Near neighbours cannot tell a weak, long term from a strong, short one, so Vecchia's approximation
of the sum loses the long one. By itself, each term is as easy to sample as any kernel.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.kernels.anisotropy import measure_anisotropy
from ..._model.kernels.covariance import Covariance
from ..._model.kernels.scalar import Nugget
from ..._model.marginals.nataf_repair import fitting_lags
from ..._utils.modules import replace
from ..._utils.points import Points, as_points
from .dense import CovarianceFactor
from .kernel_parts import Groups, PartLags, parts_of, physical_terms

PROBES = 8  # the sites around which a term's correlated sites are counted
COUNTED = 50_000  # the size of the sample of sites that is counted
FADED = 4  # the distance in a term's metric at which little of its correlation is left


class SumFactor(CovarianceFactor):
    """A sum of independent fields. Each has its own factor, and its own order of the sites."""

    factors: tuple[CovarianceFactor, ...]
    orders: tuple[Int[Array, " N"], ...]
    groups: Groups = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"sum({', '.join(factor.name for factor in self.factors)})"

    @property
    def terms(self) -> int:
        return sum(factor.terms for factor in self.factors)

    def fitted(self, kernel: Covariance, sites: Points) -> "SumFactor":
        parts = zip(self.factors, parts_of(kernel, sites, self.groups), self.orders)
        factors = tuple(factor.fitted(part, sites.take(order)) for factor, part, order in parts)
        return replace(self, factors=factors)

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        ends = np.cumsum([factor.terms for factor in self.factors])
        fields = [
            factor(own) for factor, own in zip(self.factors, jnp.split(noise, ends[:-1], axis=1))
        ]
        result = jnp.zeros_like(fields[0])
        for field, order in zip(fields, self.orders):
            result = result.at[order].add(field, unique_indices=True)
        return result


def part_lags(kernel: Covariance, sites: Float[np.ndarray, "N d"], groups: Groups) -> PartLags:
    """The lags for a substitute with a gain and a rate for each part."""
    parts = parts_of(kernel, as_points(sites[:1]), groups)
    return PartLags(tuple(fitting_lags(measure_anisotropy(part, sites)) for part in parts), groups)


def term_groups(kernel: Covariance, sites: Float[np.ndarray, "N d"]) -> Groups:
    """The terms in groups, from long to short.

    Those that span the whole site form one group, and so do those that correlate no two sites.
    """
    terms = physical_terms(kernel, as_points(sites[:1]))
    if len(terms) < 2:
        return ((0,),)
    white = [k for k, term in enumerate(terms) if isinstance(getattr(term, "kernel", None), Nugget)]
    others = [k for k in range(len(terms)) if k not in white]
    some = sites[np.random.default_rng(0).permutation(len(sites))[:COUNTED]]
    ranges = {}
    for k in others:
        places = measure_anisotropy(terms[k], sites)(some)
        distances = np.linalg.norm(places - places[:PROBES, None], axis=-1)
        spans_site = distances.max() < 1
        uncorrelated = len(some) == len(sites) and np.sum(distances < FADED) < 2 * PROBES
        ranges[k] = np.inf if spans_site else 0 if uncorrelated else np.mean(1 / (1 + distances**4))
    levels = sorted(set(ranges.values()), reverse=True)
    groups = [[k for k in others if ranges[k] == level] for level in levels] or [[]]
    groups[-1] += white  # A factor samples white noise separately by itself.
    return tuple(map(tuple, groups))
