"""Samples that move together, and the errors that follow from their descent.

Particles with one ancestor form a family. Families are nearly independent, however poorly the
particles move, so their scatter gives every error (Chan and Lai 2013).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from scipy import special

from ._limit_state import Indices, Margins, Point, Responses, Rows, Values


class Particles(NamedTuple):
    xi: Rows
    families: Indices
    responses: Responses  # of the model that has readings; no columns if there is none
    margins: Margins  # of a limit state; no columns before one is evaluated

    @classmethod
    def at(cls, xi: Rows, responses: Responses | None = None) -> "Particles":
        """Each the first of its own family."""
        none = np.zeros((len(xi), 0))
        return cls(xi, np.arange(len(xi)), none if responses is None else responses, none)

    @classmethod
    def joined(cls, parts: "Iterable[Particles]") -> "Particles":
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, index: np.ndarray) -> "Particles":
        return Particles(*(each[index] for each in self))

    def replaced(self, taken: np.ndarray, new: "Particles") -> "Particles":
        """With the rows of `new` where `taken` holds."""
        return Particles(*(np.where(taken, b.T, a.T).T for a, b in zip(self, new)))


class Distribution(Protocol):
    """That of ξ, before or after an update."""

    @property
    def random(self) -> np.random.Generator: ...

    @property
    def mean(self) -> Point: ...

    def draw(self, count: int) -> Particles:
        """Samples, each the first of its own family."""

    def walk(self, particles: Particles, angle: float) -> Particles:
        """A reversible move that keeps the distribution. An angle of π/2 forgets the start."""


class Prior(NamedTuple):
    """The standard normal distribution, with the moves of Crank and Nicolson."""

    terms: int
    random: np.random.Generator

    @property
    def mean(self) -> Point:
        return np.zeros(self.terms)

    def draw(self, count: int) -> Particles:
        return Particles.at(self.random.standard_normal((count, self.terms)))

    def walk(self, particles: Particles, angle: float) -> Particles:
        noise = self.random.standard_normal(particles.xi.shape)
        return particles._replace(xi=math.cos(angle) * particles.xi + math.sin(angle) * noise)


def resampled(weights: Values, count: int, random: np.random.Generator) -> Indices:
    """Indices in proportion to the weights, by systematic resampling."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(count) + random.random()) / count * ends[-1])


def concentration(families: Indices, weights: Values | None = None) -> float:
    """The probability that two particles share an ancestor: 1 over the families that count."""
    sizes = np.bincount(families, weights)
    return float(np.sum((sizes / sizes.sum()) ** 2)) if sizes.sum() > 0 else 1.0


def relative_error(first: Indices, last: Indices, weights: Values | None = None) -> float:
    """Of a product of shares, from how the families' sizes have changed on the way."""
    before = np.bincount(first) / len(first)
    after = np.bincount(last, weights, len(before))
    change = np.sum((after / after.sum() - before) ** 2)
    return math.sqrt(change / max(1 - concentration(last, weights), 0.01))


def effective_count(values: Float[np.ndarray, "S p"], families: Indices) -> float:
    """How many independent samples would give the mean of the worst column as well."""
    values = values[:, np.ptp(values, axis=0) > 0]
    shared = concentration(families)
    if shared == 1 or not values.size:
        return 1.0
    members = np.unique(families)[:, None] == families
    sums = members @ (values - values.mean(axis=0))
    losses = np.sum(sums**2, axis=0) / (len(values) * values.var(axis=0) * (1 - shared))
    # Among many columns one looks poor by chance.
    freedom = max(1 / shared - 1, 1)
    by_chance = special.chdtri(freedom, 0.25 / len(losses)) / freedom
    return float(len(values) / max(losses.max() / by_chance, losses.mean(), 1))
