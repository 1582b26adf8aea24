"""Independent implementations and models that several test files share."""

import itertools
import random

import jax.numpy as jnp
import numpy as np
import pytest

import rfjax as rf
from rfjax._formats.models.model_writer import Fitted, layer_text, model_text

LINE = rf.Box([0], [10])
SQUARE = rf.Box([0, 0], [1, 1])
# For tests that truncate hard on purpose.
few_terms = pytest.mark.filterwarnings("ignore:.*(will be too alike|cannot resolve this kernel)")


def paper_field(l1=10.0, l2=5.0, rho=0.7, **options):
    """The example of Papaioannou and Der Kiureghian (2014, section 7)."""
    return rf.RandomField(rf.MultivariateExponential([l1, l2], rho), **options)


def exponential_matrix(t, s, lengths=(10.0, 5.0), rho=0.7):
    """That example's covariance in plain NumPy, of shape (P, 2, Q, 2)."""
    r = np.linalg.norm(np.asarray(t)[:, None] - np.asarray(s), axis=-1)
    rates = np.add.outer(1 / np.array(lengths), 1 / np.array(lengths)) / 2
    correlation = np.array([[1, rho], [rho, 1]])
    return correlation[:, None] * np.exp(-r[:, None, :, None] * rates[:, None])


class Lagged(rf.CrossKernel):
    """The second component is a shifted copy of the first, plus a field of its own."""

    length: float = 2.0
    lag: float = 1.0
    rho: float = 0.6

    def evaluate(self, t, s):
        def k(shift):
            return rf.Matern(self.length, 1.5).evaluate(t + shift, s)

        return jnp.array([[k(0), self.rho * k(self.lag)], [self.rho * k(-self.lag), k(0)]])


def finite_difference(function, x, step=1e-6):
    """Central differences of a scalar or array function; the last axes run over `x`."""
    x = np.asarray(x, dtype=float)
    steps = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [(np.asarray(function(x + h)) - function(x - h)) / (2 * step) for h in steps]
    return np.stack(slopes, axis=-1).reshape((*slopes[0].shape, *x.shape))


def assert_within_sampling_error(terms, expected, bias=0.0):
    """The mean of independent `terms` (axis 0) is within 4.5 standard errors of `expected`."""
    terms = np.asarray(terms)
    bound = 4.5 * terms.std(axis=0) / np.sqrt(len(terms)) + bias
    np.testing.assert_array_less(np.abs(terms.mean(axis=0) - expected), bound + 1e-12)


def written_back(model, dimension):
    """The text that a fit would write, had it changed nothing."""
    fits = [Fitted(layer.field, layer.noise, np.zeros(dimension)) for layer in model.layers]
    return model_text(model, list(map(layer_text, model.layers, fits)))


def pairwise_cover(options, possible=lambda case: True):
    """Cases in which every two options meet: greedily, the one with the most pairs not met yet."""
    cases = list(filter(possible, itertools.product(*options.values())))
    random.Random(0).shuffle(cases)
    pairs = {case: set(itertools.combinations(case, 2)) for case in cases}
    unmet, chosen = set().union(*pairs.values()), []
    while unmet:
        chosen.append(max(cases, key=lambda case: (case[:2] in unmet, len(pairs[case] & unmet))))
        unmet -= pairs[chosen[-1]]
    return chosen
