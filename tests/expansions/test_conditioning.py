import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, exponential_matrix, few_terms, finite_difference, paper_field

import rfjax as rf

NAN = np.nan
WHERE = np.array([[1.0], [4.2], [6.0], [8.5]])
VALUES = np.array([[11.0, NAN], [NAN, 24.0], [8.0, 33.0], [12.0, 29.0]])
NOISE = np.array([[0, 0], [0, 2.0], [0, 0], [0.5, 0]])
DATA = rf.Observations(WHERE, VALUES, NOISE)
EXACT = ~np.isnan(VALUES) & (NOISE == 0)
POINTS = np.vstack([WHERE, [[0.0], [5.0]]])
FIELD = paper_field(mean=[10, 30], std=[3, 6])
SKEWED = paper_field(marginals=[rf.Lognormal(10, 3), rf.Gumbel(30, 6)])
ROUTES = {
    "expansion": lambda field, data, m: rf.eole(field, LINE.grid(20), m).condition(data),
    "field": lambda field, data, m: rf.eole(field.condition(data), LINE.grid(20), m),
}


def lagrange_kriging(points, unknown_mean):
    """Co-kriging by the textbook bordered system: the mean and the full covariance."""
    std, used = np.array([3, 6]), ~np.isnan(VALUES).ravel()

    def covariance(t, s):
        return (std[:, None, None] * exponential_matrix(t, s) * std).reshape(2 * len(t), -1)

    def drift(t):
        terms = np.hstack([np.ones_like(t), t])[:, : {False: 0, True: 1, "linear": 2}[unknown_mean]]
        return np.kron(terms, np.eye(2))

    matrix = (covariance(WHERE, WHERE) + np.diag(NOISE.ravel() ** 2))[used][:, used]
    f = drift(WHERE)[used]
    right = np.vstack([covariance(WHERE, points)[used], drift(points).T])
    weights = np.linalg.solve(np.block([[matrix, f], [f.T, np.zeros((f.shape[1],) * 2)]]), right)
    mean = [10, 30] + ((VALUES - [10, 30]).ravel()[used] @ weights[: used.sum()]).reshape(-1, 2)
    return mean, (covariance(points, points) - right.T @ weights).reshape(len(points), 2, -1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("unknown_mean", [False, True, "linear"])
@few_terms
def test_co_kriging(unknown_mean):
    mean, covariance = lagrange_kriging(POINTS, unknown_mean)
    found = rf.krige(FIELD, DATA, POINTS, unknown_mean)
    np.testing.assert_allclose(found[0], mean)
    np.testing.assert_allclose(found[1], np.einsum("pipj->pij", covariance), atol=1e-10)
    # With nodes at the points themselves, both routes give the whole conditional covariance.
    for expansion in (
        rf.ole(FIELD, POINTS).condition(DATA, unknown_mean=unknown_mean),
        rf.ole(FIELD.condition(DATA, unknown_mean=unknown_mean), POINTS),
    ):
        np.testing.assert_allclose(expansion.covariance(POINTS), covariance, atol=1e-9)
        np.testing.assert_allclose(expansion(np.zeros(expansion.terms), POINTS), mean)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("field, terms", [(FIELD, 1), (SKEWED, 6)], ids=["normal", "skewed"])
@few_terms
def test_samples_pass_through_exact_data(route, field, terms):
    expansion = ROUTES[route](field, DATA, terms)
    hidden = 3 * 2 * (field is SKEWED)  # the variables of the two noisy readings
    assert expansion.terms == terms + 2 * (route == "expansion") + hidden
    samples = np.asarray(
        expansion(np.random.default_rng(0).standard_normal((3, expansion.terms)), POINTS)
    )
    np.testing.assert_allclose(samples[:, :4][:, EXACT], [VALUES[EXACT]] * 3, rtol=1e-12)
    errors = np.diagonal(rf.pointwise_error(expansion, POINTS), axis1=1, axis2=2)
    np.testing.assert_allclose(errors[:4][EXACT], 0, atol=1e-12)


@few_terms
def test_errors_of_a_conditioned_midpoint_expansion_follow_from_the_joint_covariance():
    # The error is (I − λ·data) applied to X(t) − X(centre), a linear map of finitely many values.
    expansion = rf.midpoint(FIELD, LINE, cells=5).condition(DATA)
    both = np.vstack([POINTS, 2 * (POINTS // 2 - (POINTS == 6)) + 1])
    joint = exponential_matrix(both, both).reshape(24, 24)
    used = np.flatnonzero(~np.isnan(VALUES))
    matrix = joint[used][:, used] + np.diag((NOISE / [3, 6]).ravel()[used] ** 2)
    residual = np.eye(12) - joint[:12, used] @ np.linalg.solve(matrix, np.eye(12)[used])
    error = residual @ np.hstack([np.eye(12), -np.eye(12)])
    expected = np.einsum("pipj->pij", (error @ joint @ error.T).reshape(6, 2, 6, 2))
    np.testing.assert_allclose(
        rf.pointwise_error(expansion, POINTS), expected / [[1, 0.7], [0.7, 1]], atol=1e-12
    )


@pytest.mark.slow
def test_the_conditional_field_takes_fewer_terms_for_one_error():
    conditional = rf.discretize(FIELD.condition(DATA), LINE)
    prior = rf.discretize(FIELD, LINE, terms=conditional.terms)
    assert conditional.report.mean_error.sum() < rf.mean_error(prior, LINE).trace()


def test_dense_data_keep_their_variance():
    field = rf.RandomField(rf.Exponential(10)).condition(
        rf.Observations(LINE.grid(11), np.ones(11))
    )
    assert rf.discretize(field, LINE, tolerance=0.05).report.captured > 0.94


@pytest.mark.slow
def test_dense_data_keep_their_variance_in_float32(float32):
    x, points = np.linspace(0, 10, 15), LINE.grid(301)
    field, data = rf.RandomField(rf.Matern(3, 1.5)), rf.Observations(x, x)
    basis = rf.discretize(field.condition(data), LINE).basis(points)
    assert np.sum(basis**2) / rf.krige(field, data, points)[1].sum() > 0.94


def test_points_that_the_data_fix_completely():
    x = np.linspace(0, 10, 15)
    field = rf.RandomField(rf.Exponential(5)).condition(rf.Observations(x, np.sin(x)))
    np.testing.assert_allclose(rf.discretize(field, x)([3.0], x)[:, 0], np.sin(x), atol=1e-12)
    with pytest.raises(ValueError, match="no variance at the nodes"):
        rf.eole(field, x, 5)


def test_masked_values_are_not_measured():
    data = rf.Observations([1, 3], np.ma.masked_equal([1, -999], -999))
    np.testing.assert_array_equal(data.values, [[1], [NAN]])


@few_terms
def test_observations_changed_after_construction_are_screened_again():
    datum = eqx.tree_at(lambda o: o.noise, rf.Observations([0.0], [1.0]), jnp.array(0.5))
    expansion = rf.ole(rf.RandomField(rf.Exponential(2)), [0.0, 1.0]).condition(datum)
    assert expansion.covariance([0.0]).item() == pytest.approx(0.2)


@few_terms
def test_a_noisy_datum():
    field, datum = rf.RandomField(rf.Exponential(2)), rf.Observations([0.0], [1.0], noise=0.5)
    np.testing.assert_allclose(np.concatenate(rf.krige(field, datum, [0.0]), axis=None), [0.8, 0.2])
    expansion = rf.ole(field, [0.0, 1.0]).condition(datum)
    samples = np.asarray(expansion.sample(0, [0.0], count=20_000))
    assert samples.mean() == pytest.approx(0.8, abs=4.5 * np.sqrt(0.2 / 20_000))
    assert samples.var() == pytest.approx(0.2, abs=4.5 * 0.2 * np.sqrt(2 / 20_000))


def test_only_the_second_component_is_measured():
    mean, covariance = rf.krige(paper_field(), rf.Observations([2.0], [[NAN, 1.0]]), [2.0])
    np.testing.assert_allclose([mean[0, 0], covariance[0, 0, 0]], [0.7, 0.51])


def test_kriging_a_lognormal_field_gives_physical_moments():
    field = paper_field(marginals=[rf.Lognormal(10, 3), rf.Lognormal(30, 6)], gaussian_kernel=True)
    zeta = np.sqrt(np.log([1.09, 1.04]))
    logs = paper_field(mean=np.log([10, 30]) - zeta**2 / 2, std=zeta)
    m, c = rf.krige(logs, rf.Observations(WHERE, np.log(VALUES)), POINTS)
    expected = np.exp(m + np.diagonal(c, axis1=1, axis2=2) / 2)
    mean, covariance = rf.krige(field, rf.Observations(WHERE, VALUES), POINTS)
    np.testing.assert_allclose(mean, expected)
    np.testing.assert_allclose(
        covariance, expected[:, None] * expected[..., None] * np.expm1(c), atol=1e-9
    )


@pytest.mark.slow
@few_terms
def test_conditioning_in_two_steps():
    first, second = (rf.Observations(WHERE[k], VALUES[k], NOISE[k]) for k in ([0, 1], [0, 2, 3]))
    prior = rf.eole(FIELD, LINE.grid(20), 6)
    stepwise = prior.condition(first).condition(second)
    np.testing.assert_allclose(
        stepwise.basis(POINTS), prior.condition(DATA).basis(POINTS), atol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_gradients_in_parameters_data_and_positions(route):
    def total(p):
        data = rf.Observations(WHERE + p[0] * np.arange(4)[:, None], VALUES + p[1], NOISE)
        field = paper_field(p[2], marginals=[rf.Lognormal(10, p[3]), rf.Normal(30, 6)])
        expansion = ROUTES[route](field, data, 6)
        points = jnp.vstack([data.points, POINTS[4:]])
        return (
            expansion(np.ones(expansion.terms), points).sum()
            + rf.pointwise_error(expansion, points).sum()
        )

    both, p = jax.jit(jax.value_and_grad(total)), np.array([0.01, 1.0, 10.0, 3.0])
    np.testing.assert_allclose(both(p)[1], finite_difference(lambda p: both(p)[0], p), rtol=1e-5)


def test_the_same_exact_datum_twice_is_accepted_also_under_jit():
    def mean(values):
        return rf.krige(
            rf.RandomField(rf.Exponential(2)), rf.Observations([1, 3, 1], values), [0.0]
        )[0]

    for run in (mean, jax.jit(mean)):
        assert run(np.array([2.0, NAN, 2.0]))[0, 0] == pytest.approx(2 * np.exp(-0.5))


@few_terms
def test_conditioning_on_utm_coordinates_in_float32(data):
    table = np.genfromtxt(data / "cpt_tiller.csv", delimiter=",", skip_header=1)[::4]
    points, values = table[:, 1:4], table[:, 5:7]
    box = rf.Box(points.min(axis=0), points.max(axis=0))

    def run():
        field = rf.RandomField(rf.Separable(rf.Exponential([8, 8, 1]), 0.4), [0.8, 7], [0.2, 2])
        data = rf.Observations(points, values)
        expansion = rf.eole(field, box.grid([3, 3, 12]), 10).condition(data)
        return expansion(np.ones(10), np.vstack([points, box.grid(3)]))

    with jax.enable_x64(False):
        single = np.asarray(run())
    np.testing.assert_allclose(single[: len(points)], values, atol=2e-3)
    np.testing.assert_allclose(single, run(), atol=5e-3)


SMOOTH = rf.RandomField(rf.SquaredExponential(5))


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: rf.Observations([1, 3, 1], [2, 0, 2.5]),
            "Rows 0 and 2 give different exact values",
        ),
        (lambda: rf.Observations([1, 3], [NAN, NAN]), "no measurement"),
        (lambda: rf.Observations([1, 3], [1, np.inf]), r"infinite in rows \[1\]"),
        (lambda: rf.Observations([1, 3], [1, 2, 3]), "one row for each"),
        (lambda: rf.Observations([1, 3], [1, 2], noise=-1), "not negative"),
        (lambda: FIELD.condition(rf.Observations([1], [1])), "1 columns"),
        (
            lambda: SKEWED.condition(rf.Observations(WHERE, VALUES - 10, NOISE)),
            r"Row 2: .*\[-2\] of X1.*support",
        ),
        (
            lambda: SMOOTH.condition(rf.Observations([0, 7, 7 + 1e-9], [0, 1, 2])),
            "singular. Rows 1 and 2",
        ),
        (lambda: rf.krige(FIELD, rf.Observations([2], [[NAN, 1]]), [0], True), "X1 has no data"),
        (lambda: rf.krige(FIELD, rf.Observations([2], [[1, 1]]), [0], "linear"), "linear trend"),
        (lambda: rf.krige(FIELD, DATA, [[0, 0]]), "in 1-D"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
