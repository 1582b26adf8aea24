"""Probabilities and updates on a posterior's sampler, against plain samples of it."""

import functools

import jax
import numpy as np
import pytest

import rfjax as rf

pytestmark = pytest.mark.slow

HOLES = np.array([(x, z) for x in (0.0, 12, 30) for z in np.arange(0.5, 10)])
PILES = np.array([(x, z) for x in (4.0, 8, 18, 24) for z in np.arange(0.5, 10)])


@functools.cache
def piles():
    """The sampler, the mean strength along each of four piles, and plain samples of those."""
    truth = rf.RandomField(rf.Exponential([15.0, 1.5]), mean=50, std=8)
    lags = np.linalg.norm((HOLES[:, None] - HOLES) / [15.0, 1.5], axis=-1)
    values = 50 + 8 * np.linalg.cholesky(np.exp(-lags)) @ np.random.default_rng(0).normal(size=30)
    sampler = rf.sampler(rf.posterior(truth, rf.Observations(HOLES, values)), PILES)

    def strengths(fields):
        return fields.reshape(-1, 4, 10).mean(axis=2)

    plain = np.asarray(sampler.map(strengths, 0, count=300_000))
    return sampler, jax.jit(lambda xi: strengths(sampler(xi))), plain


def test_four_piles_have_their_probability_and_a_share_of_the_parameters():
    sampler, strengths, plain = piles()
    load = np.quantile(plain.min(axis=1), 1e-3)
    result = rf.reliability.importance(0, jax.jit(lambda xi: strengths(xi) - load), sampler)
    assert result.converged and result.calls < 100_000  # Plain samples would take 400,000.
    assert abs(np.log(result.probability / 1e-3)) < 3.5 * np.hypot(result.cov, 300**-0.5)
    assert result.shares()["parameters"] > 0.05


def test_an_update_agrees_with_weighted_samples():
    sampler, strengths, plain = piles()
    values = plain.mean(axis=0)[[0, 3]] + [-3, 5]
    update = rf.update(0, jax.jit(lambda xi: strengths(xi)[:, ::3]), sampler, values, 0.5)
    weights = np.exp(-np.sum((plain[:, ::3] - values) ** 2, axis=1) / 0.5) / (0.5 * np.pi)
    mean = np.average(plain, axis=0, weights=weights)
    std = np.sqrt(np.diag(np.cov(plain.T, aweights=weights)))
    error = np.sqrt(1 / update.effective + np.sum(weights**2) / weights.sum() ** 2)
    found = np.asarray(strengths(update.xi))
    np.testing.assert_array_less(np.abs(found.mean(axis=0) - mean), 4 * error * std)
    np.testing.assert_array_less(np.abs(found.std(axis=0) / std - 1), 4 * error)
    assert abs(update.log_evidence - np.log(weights.mean())) < 4 * update.log_evidence_error
