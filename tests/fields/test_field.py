import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, assert_within_sampling_error, exponential_matrix, paper_field
from scipy import stats

import rfjax as rf

POINTS = np.array([0.0, 1.0, 4.0])
XI = np.random.default_rng(0).standard_normal((200_000, 6))


def exact_samples(field):
    """OLE has no error at its nodes."""
    expansion = rf.ole(field, POINTS)
    return np.asarray(expansion(XI[:, : expansion.terms], POINTS))


def test_mean_and_std_as_functions_of_position():
    field = paper_field(mean=[lambda t: 2 * t[0], 5], std=lambda t: jnp.array([1 + t[0], 3]))
    std = np.stack([1 + POINTS, 3 + 0 * POINTS], axis=1)
    expected = std[:, :, None, None] * exponential_matrix(POINTS[:, None], POINTS[:, None]) * std
    expansion = rf.ole(field, POINTS)
    np.testing.assert_allclose(field.covariance(POINTS), expected)
    np.testing.assert_allclose(expansion.covariance(POINTS), expected)
    np.testing.assert_allclose(expansion(np.zeros(6), POINTS), [[0, 5], [2, 5], [8, 5]])


def test_sills_set_the_variance():
    kernel = rf.Coregionalization([rf.Exponential(2)], [[[4e18, 1e8], [1e8, 0.01]]])
    expansion = rf.ole(rf.RandomField(kernel), POINTS)
    np.testing.assert_allclose(expansion.covariance(POINTS), kernel.matrix(POINTS), rtol=1e-10)


def test_lognormal_samples_have_the_physical_correlation():
    field = rf.RandomField(rf.Exponential(1), marginals=rf.Lognormal(1, 1))
    assert field.covariance(POINTS)[0, 0, 1, 0] == pytest.approx(0.4519, abs=5e-5)
    x = exact_samples(field)[..., 0] - 1
    assert_within_sampling_error(x[:, 0] * x[:, 1], 0.3679)


def test_the_kernel_can_be_the_gaussian_one():
    field = rf.RandomField(rf.Exponential(1), marginals=rf.Lognormal(1, 1), gaussian_kernel=True)
    x = exact_samples(field)[..., 0] - 1
    assert_within_sampling_error(x[:, 0] * x[:, 1], 0.2905)


@pytest.mark.parametrize(
    "marginals", [(rf.Lognormal(10, 3), rf.Lognormal(30, 6)), (rf.Gamma(10, 3), rf.Gumbel(30, 6))]
)
def test_the_whole_matrix_kernel_is_corrected(marginals):
    field = paper_field(rho=-0.5, marginals=marginals)
    x = (exact_samples(field) - [10, 30]) / [3, 6]
    assert_within_sampling_error(x, 0)
    target = exponential_matrix(POINTS[:, None], POINTS[:, None], rho=-0.5)
    assert_within_sampling_error(x[:, :, :, None, None] * x[:, None, None], target)
    gaussian = rf.nataf(*marginals, target[0, 0, :, 1])
    np.testing.assert_allclose(field.covariance(POINTS)[0, 0, :, 1], gaussian, atol=1e-10)


def test_a_trend_scales_a_positive_marginal_and_shifts_an_unbounded_one():
    trend = rf.LinearTrend([10, 0], [[2], [-1]])
    x = exact_samples(paper_field(mean=trend, marginals=[rf.Lognormal(1, 0.3), rf.Gumbel(7, 2)]))
    mean = np.stack([10 + 2 * POINTS, -POINTS], axis=1)
    assert_within_sampling_error(x, mean)
    assert_within_sampling_error((x - mean) ** 2, np.where([True, False], 0.3 * mean, 2) ** 2)
    zeta = np.sqrt(np.log(1.09))
    assert stats.kstest(x[:, 2, 0], stats.lognorm(zeta, scale=18 / 1.09**0.5).cdf).pvalue > 1e-4


def test_an_indefinite_gaussian_kernel_drops_and_reports_its_negative_modes():
    field = rf.RandomField(rf.SquaredExponential(2), marginals=rf.Lognormal(1, 0.5))
    nodes = LINE.grid(20)
    values = np.linalg.eigvalsh(
        np.log1p(0.25 * np.exp(-((nodes - nodes.T) ** 2) / 4)) / np.log(1.25)
    )
    expansion = rf.ole(field, nodes)
    assert expansion.terms == (values > 0).sum() < 20
    assert expansion.report.negative == pytest.approx(-values[values < 0].sum() / 20)


KERNEL = rf.Exponential(1)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rf.RandomField(1.0), "must be a kernel"),
        (lambda: rf.RandomField(KERNEL, std=-1), "std must be positive"),
        (lambda: rf.RandomField(KERNEL, mean=np.nan), "mean must be finite"),
        (lambda: rf.RandomField(KERNEL, mean=[1, 2]), "the kernel has 1"),
        (lambda: paper_field(names=["a", "a"]), "2 different strings"),
        (lambda: paper_field(marginals=[rf.Normal(0, 1)] * 3), "the kernel has 2"),
        (lambda: rf.RandomField(KERNEL, 10, marginals=rf.Lognormal(10, 3)), "to the marginal"),
        (lambda: rf.RandomField(KERNEL, jnp.sum, marginals=rf.Uniform(0, 1)), "bounds"),
        (
            lambda: rf.ole(rf.RandomField(KERNEL, std=lambda t: 2 - t), POINTS),
            r"not valid at \[4\]",
        ),
        (lambda: rf.ole(rf.RandomField(KERNEL, mean=np.sin), POINTS), "use jax.numpy"),
        (lambda: rf.ole(rf.RandomField(KERNEL, rf.LinearTrend(0, [1, 2])), POINTS), "2 axes"),
        (lambda: rf.ole(rf.RandomField(KERNEL, lambda t: t[2]), POINTS), "reads a coordinate"),
        (lambda: rf.ole(KERNEL, POINTS), r"rf.RandomField\(kernel\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
