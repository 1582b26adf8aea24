import jax
import numpy as np
import pytest
import scipy.special
from helpers import LINE, assert_within_sampling_error, paper_field
from scipy import stats

import rfjax as rf
from rfjax._expansions import expansion as expansion_module
from rfjax._fields.designs.draw import DESIGNS
from rfjax._numerics.special.inverse_erf import erf_inv

KEY = jax.random.key(1)


@pytest.mark.parametrize("design", DESIGNS)
def test_designs_are_reproducible_and_standard_normal(design):
    xi = np.asarray(rf.draw(KEY, 1024, 6, design))
    np.testing.assert_array_equal(xi, rf.draw(1, 1024, 6, design))
    assert not np.array_equal(xi, rf.draw(2, 1024, 6, design))
    rows = xi[::2] if design == "antithetic" else xi
    assert_within_sampling_error(rows[:, :, None] * rows[:, None], np.eye(6))
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-4
    if design not in ("monte_carlo", "antithetic"):
        strata = np.sort(np.floor(1024 * stats.norm.cdf(xi)), axis=0)
        np.testing.assert_array_equal(strata, np.tile(np.arange(1024)[:, None], 6))


def test_stratum_medians_and_means():
    edges = stats.norm.ppf(np.arange(1025) / 1024)
    means, medians = (
        np.sort(rf.draw(KEY, 1024, 6, f"latin_hypercube_{x}")[:, 0]) for x in ("mean", "median")
    )
    np.testing.assert_allclose(
        means[::93], stats.truncnorm(edges[:-1:93], edges[1::93]).mean(), atol=1e-9
    )
    np.testing.assert_allclose(stats.norm.cdf(medians), (np.arange(1024) + 0.5) / 1024)


def test_sobol_points_stay_a_net():
    cells = np.floor(32 * stats.norm.cdf(rf.draw(KEY, 1024, 6, "sobol")[:, :2]))
    assert len(np.unique(cells, axis=0)) == 1024


def test_antithetic_pairs():
    xi = rf.draw(KEY, 1024, 6, "antithetic")
    np.testing.assert_array_equal(xi[::2], -xi[1::2])


@pytest.fixture(scope="module")
def expansion():
    return rf.eole(paper_field(marginals=rf.Lognormal(10, 3)), LINE.grid(20), terms=6)


@pytest.mark.parametrize("design", ["monte_carlo", "latin_hypercube"])
@pytest.mark.parametrize("keep_basis", [True, False])
def test_samples_do_not_depend_on_how_they_are_made(expansion, design, keep_basis, monkeypatch):
    if not keep_basis:
        monkeypatch.setattr(expansion_module, "KEPT_NUMBERS", 0)
    points = LINE.grid(7)
    whole = expansion.sample(KEY, points, count=1024, design=design)
    np.testing.assert_array_equal(whole, expansion(rf.draw(KEY, 1024, 6, design), points))
    np.testing.assert_allclose(
        expansion.at(points).sample(KEY, count=1024, design=design), whole, rtol=1e-13
    )
    for size in (5, 1000):
        batches = list(expansion.batches(KEY, points, count=1024, design=design, batch_size=size))
        assert len(batches[-1]) == 1024 % size
        np.testing.assert_allclose(np.concatenate(batches), whole, rtol=1e-13)


def test_a_monte_carlo_sample_does_not_change_with_the_count():
    np.testing.assert_array_equal(rf.draw(KEY, 5, 6), rf.draw(KEY, 1024, 6)[:5])


def test_leading_axes_of_xi(expansion):
    xi, points = np.random.default_rng(0).standard_normal((2, 3, 6)), LINE.grid(7)
    values = expansion(xi, points)
    assert values.shape == (2, 3, 7, 2)
    np.testing.assert_allclose(values[1, 2], expansion.at(points)(xi[1, 2]), rtol=1e-13)


def test_bad_input(expansion):
    with pytest.raises(ValueError, match="Did you mean 'latin_hypercube'"):
        rf.draw(KEY, 4, 6, "latin-hypercube")
    with pytest.raises(TypeError, match="jax.random.key"):
        rf.draw(0.5, 4, 6)
    with pytest.raises(ValueError, match=r"GB.*batches\(\)"):
        expansion.sample(KEY, LINE.grid(10**5), count=10**7)


@pytest.mark.parametrize("wide", [True, False])
def test_long_rows_are_those_of_jax_to_round_off(wide):
    with jax.enable_x64(wide):
        key = jax.random.key(7)
        expected = [jax.random.normal(jax.random.fold_in(key, i), (20_001,)) for i in range(3)]
        # In float64 JAX squares a uniform number, which costs the tails a few digits.
        np.testing.assert_allclose(rf.draw(key, 3, 20_001), expected, 1e-11 * wide, strict=True)


def test_the_inverse_error_function_is_scipys_up_to_the_last_number_below_one():
    x = np.r_[np.linspace(-1, 1, 2000)[1:-1], 1 - np.geomspace(1.2e-16, 0.01, 500), 1e-16]
    np.testing.assert_allclose(jax.jit(erf_inv)(x), scipy.special.erfinv(x), rtol=2e-14)


def test_a_latin_hypercube_takes_every_order_equally_often():
    draws = jax.vmap(lambda key: rf.draw(key, 4, 400, "latin_hypercube_median"))
    ranks = np.argsort(draws(jax.random.split(KEY, 30)), axis=1)
    _, counts = np.unique(ranks.mT.reshape(-1, 4), axis=0, return_counts=True)
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 1e-4


def test_a_latin_hypercubes_columns_correlate_as_random_orders_do():
    xi = np.asarray(rf.draw(KEY, 1001, 300, "latin_hypercube_mean"))
    correlations = np.corrcoef(xi.T)[np.triu_indices(300, 1)]
    assert stats.kstest(correlations * 1000**0.5, "norm").pvalue > 1e-4


def test_sobol_points_are_those_of_scipy_scrambled():
    """Scrambling keeps the number of leading digits that two points share."""

    def shared_digits(points):
        cells = np.floor(points * 128).astype(int)
        return np.frexp(cells[:, None] ^ cells)[1]

    plain = stats.qmc.Sobol(9, scramble=False).random(128)[:100]
    ours = stats.norm.cdf(rf.draw(KEY, 100, 9, "sobol"))
    np.testing.assert_array_equal(shared_digits(ours), shared_digits(plain))
