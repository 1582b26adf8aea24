"""Default priors, given ones, and what is refused or warned of."""

from unittest import mock

import jax
import numpy as np
import pytest

import rfjax as rf
from rfjax._inference.fit.fit_problem import set_up
from rfjax._inference.posterior import inference
from rfjax._inference.posterior.priors import build_prior

POINTS = np.array([(x, z) for x in (0.0, 12, 30) for z in np.arange(0.5, 10)])


def soil(length=(10.0, 1.0), mean=30.0, std=5.0):
    return rf.RandomField(rf.Exponential(length), mean=mean, std=std)


@pytest.fixture(scope="module")
def data():
    return rf.Observations(POINTS, rf.sampler(soil(), POINTS).sample(0)[0])


@pytest.fixture(scope="module")
def posterior(data):
    return rf.posterior(soil(), data)


def assert_same(draws, wanted):
    """Within the sampling error of two runs that are each worth 1,500 draws."""
    draws, wanted = np.asarray(draws), np.asarray(wanted)
    for level in (0.1, 0.5, 0.9):
        share = np.mean(draws < np.quantile(wanted, level))
        assert abs(share - level) < 4 * np.sqrt(2 * level * (1 - level) / 1500)


def test_placeholders_and_other_units_give_the_same_posterior(data, posterior):
    in_other_units = rf.Observations(1000 * POINTS + 4e6, 1e6 * data.values)
    other = rf.posterior(soil((1.0, 1.0), 1.0, 1.0), in_other_units)
    for name, draws in posterior.draws.items():
        assert_same(other.draws[name] / (1000 if "length" in name else 1e6), draws)


@pytest.mark.slow
def test_the_table_sets_each_posterior_beside_its_prior(data):
    one_hole = rf.Observations(POINTS[:10], data.values[:10])
    with pytest.warns(rf.RandomFieldWarning, match="no extent"):
        text = str(rf.posterior(soil(), one_hole, priors={"std": rf.Uniform(1, 21)}))
    [row] = [line for line in text.splitlines() if line.startswith("std")]
    assert row.split()[-4:] == ["2.02", "to", "20", "given"]
    assert "hardly moved length[x]" in text and "mean" not in text.split("hardly")[1]


def test_a_prior_of_the_scale_of_fluctuation_is_that_of_twice_the_length(data):
    published = {"scale_of_fluctuation[x]": rf.Uniform(40, 60)}
    lengths = rf.posterior(soil(), data, priors=published).draws["length[x]"]
    assert 20 < lengths.min() < 21 and 29 < lengths.max() < 30


@pytest.mark.slow
def test_samples_stay_within_a_bounded_prior(data):
    posterior = rf.posterior(soil(), data, ["std", "length"], priors={"mean": rf.Uniform(29, 30)})
    sampler = rf.sampler(posterior, [[1e4, 0.0]])
    xi = np.linspace(-6, 6, 7)[:, None] * (np.arange(sampler.terms) == 0)
    means = np.ravel(sampler(xi))
    assert (np.diff(means) > 0).all() and means[0] >= 29 and means[-1] <= 30


@pytest.mark.parametrize(
    "priors",
    [
        {"mean": rf.Normal(30_000, 1000)},
        {"std": rf.Uniform(0.1, 0.5)},
        {"length[y]": rf.Lognormal(1000, 100)},
    ],
    ids=str,
)
def test_a_prior_that_excludes_the_data_warns(data, priors):
    [name] = priors
    with pytest.warns(rf.RandomFieldWarning) as caught:
        posterior = rf.posterior(soil(), data, priors=priors)
    assert any(f"contradict the prior of {name}" in str(x.message) for x in caught)
    assert "Check its units" in str(posterior)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"lenght": rf.Lognormal(1, 1)}, "Did you mean 'length'"),
        ({"length": rf.Normal(30, 20)}, "must lie between 0 and inf. Use"),
        ({"noise": rf.Lognormal(1, 1)}, "which is fixed. Free it"),
        ({"mean": 30.0}, "The prior of 'mean' is no distribution"),
        ([rf.Normal(0, 1)], "priors must be a dict"),
    ],
)
def test_bad_priors_are_refused(data, priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rf.posterior(soil(), data, priors=priors)


def test_too_few_values_are_refused_or_warned_of():
    field = rf.RandomField(rf.Nugget())
    with pytest.raises(ValueError, match="X1 has 2 values for mean, std, which is too few. Add"):
        rf.posterior(field, rf.Observations([0, 1], [3.0, 4.0]))
    with pytest.warns(rf.RandomFieldWarning, match="default priors decide how far its tails"):
        rf.posterior(field, rf.Observations([0, 1, 2], [3.0, 4.0, 6.0]))


def test_a_posterior_whose_tails_rest_on_few_draws_is_not_converged_and_is_refused(data):
    with (
        mock.patch.multiple(inference, LEAST_DRAWS=(0, 1, 1), PLANNED_DRAWS=(0, 1, 1)),
        pytest.warns(rf.RandomFieldWarning, match="has not converged"),
    ):
        found = rf.posterior(soil(), data)
    assert not found.converged and "NOT converged" in str(found)
    with pytest.raises(ValueError, match="its tails still rest on a few"):
        rf.sampler(found, [[1e4, 0.0]])


def test_it_is_refused_under_jit(data):
    with pytest.raises(TypeError, match="posterior runs its own loop"):
        jax.jit(lambda std: rf.posterior(soil(std=std), data))(1.0)


@pytest.mark.slow
def test_under_a_trend_priors_hang_neither_on_a_placeholder_nor_on_the_gradient():
    depths = np.arange(20.0)
    values = (20 + 2 * depths) * np.random.default_rng(0).lognormal(0, 0.2, 20)
    priors = {"mean": rf.Lognormal(20, 10), "std": rf.Lognormal(8, 2)}

    def draws(placeholder):
        marginal = rf.Lognormal(placeholder, placeholder / 4)
        field = rf.RandomField(rf.Exponential(1), rf.LinearTrend(30, [1]), marginals=marginal)
        return rf.posterior(field, rf.Observations(depths, values), priors=priors).draws

    first, other = draws(1.0), draws(150.0)
    for name in first:
        assert_same(other[name], first[name])
    slopes = first["mean.gradient[x]"]
    assert abs(slopes.mean() - 2) < 3 * slopes.std() < 2


@pytest.mark.slow
def test_one_borehole_warns_and_gets_a_long_horizontal_length():
    points = np.c_[np.zeros(20), np.linspace(0, 10, 20)]
    data = rf.Observations(points, rf.sampler(soil(), points).sample(0)[0])
    with pytest.warns(rf.RandomFieldWarning, match=r"no extent along the axis of length\[x\]"):
        lengths = rf.posterior(soil(), data).draws["length[x]"]
    assert abs(np.log(lengths / 10).mean()) < 4 * 1.5 / np.sqrt(1500)


def test_a_few_large_values_do_not_raise_the_prior_of_a_positive_quantitys_noise():
    values = np.geomspace(0.01, 100, len(POINTS))
    field = rf.RandomField(rf.Exponential(1.0), marginals=rf.Lognormal(1, 1))
    setup = set_up("posterior", field, rf.Observations(POINTS, values, 0.1), (), (), (), None)
    prior, parameters = build_prior(setup.starting_values, {})
    model, _ = parameters.decode(prior(np.zeros(prior.mixing.shape[1])))
    assert model.noise[0] == pytest.approx(0.15 * np.median(values))
