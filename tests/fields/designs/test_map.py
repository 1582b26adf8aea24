import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, assert_within_sampling_error, finite_difference, paper_field
from scipy import stats

import rfjax as rf
from rfjax._fields.designs.names import DESIGNS

POINTS = LINE.grid(7)


def peaks(fields):
    return fields.max(axis=1)


@pytest.fixture(scope="module")
def sampler():
    return rf.sampler(paper_field(marginals=rf.Lognormal(10, 3)), POINTS, leading=2)


@pytest.fixture(scope="module")
def bound():
    return rf.eole(paper_field(marginals=rf.Lognormal(10, 3)), LINE.grid(20), 6).at(POINTS)


@pytest.mark.parametrize("design", DESIGNS)
def test_it_gives_the_function_of_the_samples(design, sampler):
    expected = np.max(sampler.sample(3, 100, design), axis=1)
    np.testing.assert_allclose(sampler.map(peaks, 3, 100, design, batch_size=32), expected)


@pytest.mark.parametrize(("count", "size"), [(1, None), (50, None), (48, 16), (49, 16), (5, 1)])
def test_any_count_and_any_tree(count, size, bound):
    def summary(fields):
        return {"fields": fields, "others": (fields[:, 0, 0] > 10, fields.argmin(axis=1), None)}

    expected = summary(np.asarray(bound(rf.draw(0, count, bound.terms))))
    found = bound.map(summary, 0, count, batch_size=size)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, strict=True)


def test_the_tails_of_a_minimum_and_of_an_average():
    field = rf.RandomField(rf.Exponential(1e-3), marginals=rf.Lognormal(40, 12))
    margin = stats.lognorm(np.sqrt(np.log(1.09)), scale=40 / np.sqrt(1.09))
    least, mean = rf.sampler(field, np.arange(20.0)).map(
        lambda x: (x.min(axis=1), jnp.log(x).mean(axis=1)), 0, 400_000
    )
    assert_within_sampling_error(least < margin.ppf(1 - 0.999 ** (1 / 20)), 1e-3)
    limit = stats.norm(np.log(margin.median()), np.sqrt(np.log(1.09) / 20)).ppf(1e-3)
    assert_within_sampling_error(mean < limit, 1e-3)


def test_many_samples_are_those_of_their_variables():
    sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), LINE.grid(500))
    count = 2 * len(next(sampler.batches(0, 10**6))) + 3
    np.testing.assert_allclose(
        sampler.sample(0, count), sampler(rf.draw(0, count, 500)), atol=1e-12
    )


@pytest.mark.parametrize("design", ["monte_carlo", "latin_hypercube", "sobol"])
def test_only_the_results_grow_with_the_count(design):
    sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), LINE.grid(200))

    def memory(count):
        program = jax.jit(lambda key: sampler.map(peaks, key, count, design, batch_size=64))
        return program.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes

    assert memory(64_000) < memory(640) + 8 * 64_000


def test_a_variable_that_the_function_reads_may_change(bound):
    def above(fields):
        return jnp.sum(weights * (fields > limit), axis=(1, 2))

    samples = np.asarray(bound.sample(0, 20))
    for limit, weights in [(9, np.ones(2)), (11, np.ones(2)), (11, jnp.array([1.0, 3.0]))]:  # noqa: B007
        np.testing.assert_array_equal(bound.map(above, 0, 20), above(samples))


def test_so_may_an_array_in_place(float32):
    sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0), mean=10), POINTS)
    sums, weights = np.sum(sampler.sample(0, 20), axis=(1, 2)), np.ones(7)
    for value in (1, 5, 9):
        weights[:] = value
        found = sampler.map(lambda fields: fields[..., 0] @ weights, 0, 20)
        np.testing.assert_allclose(found, value * sums, rtol=1e-5)


def test_a_random_load_is_refused_though_the_result_is_yes_or_no(bound):
    def fails(fields):
        return fields[:, 0, 0] < 6 + 3 * jax.random.normal(jax.random.key(1), (len(fields),))

    with pytest.raises(ValueError, match="no random numbers"):
        bound.map(fails, 0, 2000, batch_size=300)


def test_mixing_the_samples_spoils_the_gradient_too(bound):
    def loss(factor):
        return bound.map(lambda x: factor * (x - x.mean(axis=0)) ** 2, 0, 50, batch_size=16).mean()

    assert np.isnan(jax.jit(jax.grad(loss))(2.0))


def test_callbacks_are_told_apart(bound):
    def outside(solver):
        return lambda x: jax.pure_callback(solver, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    for solver in (np.log, np.sqrt):
        np.testing.assert_allclose(bound.map(outside(solver), 0, 4), solver(bound.sample(0, 4)))


def test_a_new_lambda_and_a_new_key_compile_nothing(bound, caplog):
    bound.map(lambda fields: fields.sum(axis=1), 0, 30, batch_size=8)
    with jax.log_compiles():
        bound.map(lambda fields: fields.sum(axis=1), 1, 30, batch_size=8)
    assert not any("XLA compilation" in message for message in caplog.messages)


def test_gradients_in_the_field_and_in_the_function():
    sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), POINTS)

    @jax.jit
    def loss(x):
        other = sampler.with_field(rf.RandomField(rf.Exponential(x[0])))
        return other.map(lambda fields: jnp.exp(x[1] * fields), 0, 20, batch_size=8).mean()

    at = np.array([3.0, 0.5])
    np.testing.assert_allclose(jax.grad(loss)(at), finite_difference(loss, at), rtol=1e-6)


@pytest.mark.parametrize("count", [48, 50])
@pytest.mark.parametrize(
    "function",
    [
        lambda fields: fields - fields.mean(axis=0),
        lambda fields: jnp.cumsum(fields, axis=0),
        lambda fields: fields[:, 0, 0] + jax.random.normal(jax.random.key(0), (len(fields),)),
    ],
)
def test_a_function_that_mixes_the_samples_is_refused(function, count, bound):
    with pytest.raises(ValueError, match="each sample by itself"):
        bound.map(function, 0, count, batch_size=16)
    assert np.isnan(eqx.filter_jit(bound.map)(function, 0, count, batch_size=16)).all()


def test_bad_input(bound):
    for function in (jnp.mean, lambda fields: fields.mean(axis=0), lambda fields: None):
        with pytest.raises(ValueError, match="first axis of 20"):
            bound.map(function, 0, 20)
    for function in (np.sort, lambda x: x if x.sum() > 0 else -x, lambda x: x[x > 0]):
        with pytest.raises(TypeError, match=r"batches\(\)"):
            bound.map(function, 0, 20)
    with pytest.raises(TypeError, match="one batch at a time"):
        bound.map(lambda fields: fields[:, 0, 0] - np.ones(20), 0, 20, batch_size=8)
    with pytest.raises(TypeError, match="function first"):
        bound.map(0, peaks, 20)
    with pytest.raises(ValueError, match="return less"):
        bound.map(lambda fields: jnp.tile(fields, 1000), 0, 10**9)
    with pytest.raises(ValueError, match="One seed gives"):
        bound.map(peaks, 0, 2**31)


def test_jax_jit_takes_a_map_as_its_function(sampler, bound):
    expansion = rf.eole(paper_field(), LINE.grid(20), 6)
    inputs = rf.pce.Inputs({"load": rf.Gumbel(5, 1)})
    for function, *others in [(sampler,), (bound,), (expansion, POINTS), (inputs,)]:
        xi = rf.draw(0, 3, function.terms)
        jax.tree.map(
            np.testing.assert_allclose, jax.jit(function)(xi, *others), function(xi, *others)
        )
