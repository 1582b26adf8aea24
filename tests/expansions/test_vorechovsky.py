"""The concrete beam of Vořechovský (2008, section 5)."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SQUARE

import rfjax as rf

C = np.array([[1, 0.8, 0.2], [0.8, 1, 0.5], [0.2, 0.5, 1]])
NODES = rf.Box([0, 0], [0.4, 0.1]).enlarged(0.05).quadrature([50, 20]).points
KERNEL = rf.SquaredExponential(0.05)
MARGINALS = [rf.Weibull(4, 1), rf.Lognormal(40, 4), rf.Weibull(100, 15)]
AUTO = np.array([[1, 0.9, 0.1], [0.9, 1, 0.5], [0.1, 0.5, 1]])


def test_modes_that_hold_the_trace():
    shares = np.cumsum(rf.eole(rf.RandomField(KERNEL), NODES, 114).eigenvalues) / 1000
    assert shares[112] < 0.999 < shares[113]
    assert np.searchsorted(shares, 0.99) + 1 == 75


def test_reducing_the_cross_correlation_modes():
    field = rf.RandomField(rf.Separable(KERNEL, C))
    spatial = rf.eole(rf.RandomField(KERNEL), NODES, 114)
    reduced = rf.correlated(field, NODES, 114, scheme="proportional", cross_terms=2)
    values, vectors = np.linalg.eigh(C)
    np.testing.assert_allclose(values[::-1], [2.041008, 0.821881, 0.137112], atol=1e-6)
    assert reduced.terms == 228
    assert reduced.report.cross_captured == pytest.approx((2.041008 + 0.821881) / 3, abs=1e-6)
    kept, points = vectors[:, 1:] * values[1:] @ vectors[:, 1:].T, NODES[::97]
    expected = np.einsum("ij,pq->piqj", kept, spatial.covariance(points)[:, 0, :, 0])
    np.testing.assert_allclose(reduced.covariance(points), expected, atol=1e-9)
    error = (C - np.einsum("pipj->pij", expected)) / C
    np.testing.assert_allclose(rf.pointwise_error(reduced, points), error, atol=1e-9)


def test_nataf_values_of_equations_41_and_43():
    cross = [rf.nataf(MARGINALS[i], MARGINALS[j], C[i, j]) for i, j in ((0, 1), (0, 2), (1, 2))]
    np.testing.assert_allclose(cross, [0.8053, 0.2017, 0.5076], atol=5e-5)
    auto = [rf.nataf(g, g, [0.9, 0.1, 0.5]) for g in MARGINALS]
    expected = [[0.90034, 0.10027, 0.50083], [0.90045, 0.10045, 0.50124], [0.90145, 0.10145, 0.504]]
    np.testing.assert_allclose(auto, expected, atol=5e-5)


@pytest.mark.slow
def test_equation_44():
    class ThreePoints(rf.Kernel):
        def evaluate(self, t, s):
            return jnp.asarray(AUTO)[t[0].astype(int), s[0].astype(int)]

    field, points = rf.RandomField(rf.Separable(ThreePoints(), C), marginals=MARGINALS), [0, 1, 2]
    approximate = rf.correlated(field, points, 3, scheme="proportional").covariance(points)
    first = [[0.8053, 0.7251, 0.0811], [0.7250, 0.8053, 0.4036], [0.0806, 0.4033, 0.8053]]
    second = [[0.2017, 0.1818, 0.0208], [0.1816, 0.2017, 0.1016], [0.0199, 0.1011, 0.2017]]
    np.testing.assert_allclose(approximate[:, 0, :, 1], first, atol=1e-4)
    np.testing.assert_allclose(approximate[:, 0, :, 2], second, atol=1e-4)
    np.testing.assert_allclose(field.covariance(points)[0, 0, 1:, 1], [0.7246, 0.0803], atol=1e-4)


def test_the_cheap_scheme_pairs_like_modes_on_a_symmetric_grid():
    field = rf.RandomField(rf.Separable(rf.Exponential(0.5), C), marginals=MARGINALS)
    nodes = SQUARE.grid(5)
    expansion = rf.correlated(field, nodes, 25, scheme="proportional")
    assert np.abs(field.covariance(nodes) - expansion.covariance(nodes)).max() < 3e-3


def test_rescaling_restores_the_variance():
    field, nodes = rf.RandomField(KERNEL, std=2), NODES
    expansion = rf.eole(field, nodes, 20)

    def variance(expansion):
        return np.sum(np.asarray(expansion.basis(nodes)) ** 2, axis=-1)

    assert variance(expansion).mean() < 3
    assert variance(expansion.rescaled()).mean() == pytest.approx(4)
    np.testing.assert_allclose(variance(expansion.rescaled(pointwise=True)), 4)
    kept = variance(expansion)[:, 0] / 4
    error = rf.pointwise_error(expansion.rescaled(pointwise=True), nodes)[:, 0, 0]
    np.testing.assert_allclose(error, 2 - 2 * np.sqrt(kept), atol=1e-10)


@pytest.fixture(scope="module")
def beam():
    return rf.correlated(rf.RandomField(rf.Separable(KERNEL, C)), NODES, 114, scheme="proportional")


@pytest.mark.slow
@pytest.mark.parametrize("count, gain", [(100, 0.9), (1000, 0.2)])
def test_correlation_control_beats_plain_latin_hypercube(beam, count, gain):
    def errors(design):
        runs = [
            rf.diagnose(beam, rf.draw(seed, count, 342, design), NODES[::7]) for seed in range(2)
        ]
        return np.array([(run.spurious_rms, run.error_rms.mean()) for run in runs])

    plain, controlled = errors("latin_hypercube_mean"), errors("latin_hypercube_controlled")
    assert (controlled.max(axis=0) < plain.min(axis=0)).all()
    assert controlled[:, 0].mean() < gain * plain[:, 0].mean()


def test_diagnostics_against_numpy(beam):
    xi, points = np.random.default_rng(0).standard_normal((100, 342)), NODES[::7]
    found, samples = rf.diagnose(beam, xi, points), np.asarray(beam(xi, points))
    np.testing.assert_allclose(found.mean, samples.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(found.std, samples.std(axis=0, ddof=1))
    spurious = np.corrcoef(xi.T)[np.triu_indices(342, 1)]
    assert found.spurious_max == pytest.approx(np.abs(spurious).max())
    assert found.spurious_rms == pytest.approx(np.sqrt(np.mean(spurious**2)))
    count = len(points)
    estimated = np.corrcoef(samples[..., 0].T, samples[..., 1].T)[:count, count:]
    difference = np.asarray(0.8 * KERNEL.matrix(points) - estimated)[np.triu_indices(count, 1)]
    assert found.error_max[0, 1] == pytest.approx(np.abs(difference).max())
    assert found.error_rms[1, 0] == pytest.approx(np.sqrt(np.mean(difference**2)))
