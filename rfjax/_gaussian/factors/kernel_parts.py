"""The Gaussian field's kernel as a sum of parts, each of which holds a group of its terms."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.kernels.anisotropy import autocorrelations
from ..._model.kernels.covariance import Blocks, Covariance, blocks_of, diagonal_of
from ..._model.kernels.derived import Derived
from ..._model.kernels.terms import Added, terms_of
from ..._model.marginals.nataf import Corrected
from ..._model.marginals.nataf_repair import Stretched, fitted_rate, valid_substitute
from ..._numerics.linalg.arithmetic import safe_divide
from ..._utils.compiling import jit_small
from ..._utils.modules import replace
from ..._utils.points import Points
from ..latent import Latent

# The indices of the terms that are drawn together, from the longest group to the shortest.
Groups = tuple[tuple[int, ...], ...]


class Increment(Derived):
    """What a term adds to the longer ones, after the Nataf correction `f`: `f(a + b) − f(a)`.

    The increments add up to the corrected kernel, and each reaches only as far as its own term.
    """

    kernel: Corrected
    longer: Corrected

    def _blocks(self, t: Points, s: Points) -> Blocks:
        rows = zip(blocks_of(self.kernel, t, s), blocks_of(self.longer, t, s))
        return [[both - longer for both, longer in zip(*row)] for row in rows]


class Share(Derived):
    """A kernel times a number."""

    kernel: Covariance
    share: float

    def _blocks(self, t: Points, s: Points) -> Blocks:
        return [[self.share * block for block in row] for row in blocks_of(self.kernel, t, s)]


class StretchedParts(Derived):
    """A valid substitute for a corrected sum, with a gain and a rate for each part.

    The correction raises weak correlations most. One gain for all parts would lose that of a long
    term.
    """

    kernel: Covariance
    gains: Float[Array, "parts n n"]
    rates: Float[Array, " parts"]
    groups: Groups = eqx.field(static=True)

    def _blocks(self, t: Points, s: Points) -> Blocks:
        return blocks_of(functools.reduce(Added, parts_of(self, t, self.groups)), t, s)


class PartLags(eqx.Module):
    """The lags at which each part of a substitute is fitted."""

    lags: tuple[Points, ...]
    groups: Groups = eqx.field(static=True)


Lags = Points | PartLags | None  # at which a substitute is fitted, if there is one


def physical_terms(kernel: Covariance, sites: Points) -> list[Covariance]:
    """The terms before any Nataf correction."""
    inner = kernel.kernel if isinstance(kernel, Corrected | StretchedParts) else kernel
    return terms_of(inner, sites.take(slice(1)))


def parts_of(kernel: Covariance, sites: Points, groups: Groups) -> list[Covariance]:
    """One kernel for each group of terms. They add up to `kernel`."""
    terms = physical_terms(kernel, sites)
    if len(terms) != sum(map(len, groups)):  # `with_field` was given another kind of kernel
        return [Share(kernel, 1 / len(groups))] * len(groups)
    parts = [functools.reduce(Added, [terms[k] for k in group]) for group in groups]
    if isinstance(kernel, StretchedParts):
        return list(map(Stretched, parts, kernel.gains, kernel.rates))
    if not isinstance(kernel, Corrected):
        return parts
    longer = replace(kernel, kernel=parts[0])
    increments: list[Covariance] = [longer]
    for part in parts[1:]:
        both = replace(kernel, kernel=Added(longer.kernel, part))
        increments.append(Increment(both, longer))
        longer = both
    return increments


def with_substitute(prior: Latent, lags: Lags) -> Latent:
    """The prior with the substitute that is fitted at these lags, if there are any."""
    if isinstance(lags, PartLags):
        return replace(prior, kernel=_substitute_by_parts(prior.kernel, lags))
    return prior if lags is None else replace(prior, kernel=valid_substitute(prior.kernel, lags))


@jit_small
def _substitute_by_parts(corrected: Covariance, fitting: PartLags) -> Covariance:
    """Each physical part, with the variance of its increment and lengths that fit the rest."""
    if not isinstance(corrected, Corrected):
        return corrected
    physical = parts_of(corrected.kernel, fitting.lags[0], fitting.groups)
    increments = parts_of(corrected, fitting.lags[0], fitting.groups)
    gains, rates = zip(*map(_fitted, physical, increments, fitting.lags))
    return StretchedParts(corrected.kernel, jnp.stack(gains), jnp.stack(rates), fitting.groups)


def _fitted(part: Covariance, increment: Covariance, lags: Points) -> tuple[Array, Array]:
    """The gains and the rate with which a physical part fits its increment."""
    centre = lags.take(slice(1))
    gains = safe_divide(diagonal_of(increment, centre)[0], diagonal_of(part, centre)[0])
    wanted = autocorrelations(increment, lags)
    correlations = safe_divide(wanted, jnp.diagonal(diagonal_of(increment, centre)[0]))
    return gains, fitted_rate(part, gains, lags, wanted, correlations, pull=1e-6)
