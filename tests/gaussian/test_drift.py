"""External drift, against the bordered system of universal kriging."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import few_terms

import rfjax as rf

X, POINTS = np.linspace(0, 10, 12), np.array([-1.0, 3.3, 12.0])
FIELD, DATA = rf.RandomField(rf.Exponential(2.0)), rf.Observations(X, np.cos(X), 0.1)


def covariates(t):
    return jnp.array([jnp.sin(t[0]), t[0] ** 2])


def reference():
    def terms(x):
        return np.c_[np.ones(len(x)), np.sin(x), x**2]

    def k(a, b):
        return np.exp(-np.abs(a[:, None] - b) / 2)

    matrix = np.block([[k(X, X) + 0.01 * np.eye(12), terms(X)], [terms(X).T, np.zeros((3, 3))]])
    right = np.vstack([k(X, POINTS), terms(POINTS).T])
    weights = np.linalg.solve(matrix, right)
    return np.cos(X) @ weights[:12], k(POINTS, POINTS) - right.T @ weights


@pytest.mark.parametrize("exact", [True, False])
def test_kriging(exact):
    (mean, covariance), found = reference(), rf.krige(FIELD, DATA, POINTS, covariates, exact=exact)
    np.testing.assert_allclose(found[0][:, 0], mean)
    np.testing.assert_allclose(found[1][:, 0, 0], np.diagonal(covariance))


@few_terms
@pytest.mark.parametrize(
    "make",
    [
        lambda f: rf.sampler(f, POINTS),
        lambda f: rf.ole(f, POINTS).at(POINTS),
        lambda f: (
            rf.ole(FIELD, np.r_[POINTS, X]).condition(DATA, unknown_mean=covariates).at(POINTS)
        ),
    ],
    ids=["sampler", "field", "expansion"],
)
def test_samples(make):
    (mean, covariance), draw = reference(), make(FIELD.condition(DATA, unknown_mean=covariates))
    values = np.asarray(draw(np.eye(draw.terms + 1, draw.terms)))[..., 0]
    np.testing.assert_allclose(values[-1], mean)
    np.testing.assert_allclose((values - mean).T @ (values - mean), covariance, atol=1e-8)


@pytest.mark.parametrize(
    "function, message",
    [(lambda t: 1.0, "constant"), (lambda t: jnp.sqrt(t), r"not finite at \[-1\]")],
)
def test_bad_covariates(function, message):
    with pytest.raises(ValueError, match=message):
        rf.krige(FIELD, DATA, POINTS, function)
