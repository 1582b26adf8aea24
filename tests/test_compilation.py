"""What must not compile again."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, few_terms

import rfjax as rf
from rfjax._utils import compiling


@pytest.fixture
def compilations(caplog):
    @contextlib.contextmanager
    def counting():
        caplog.clear()
        names = []
        with jax.log_compiles():
            yield names
        names += [m.split()[1] for m in caplog.messages if m.startswith("Compiling ")]

    return counting


@pytest.mark.slow
@few_terms
def test_new_parameter_values(compilations):
    def run(length, nu, rho, std, shift):
        kernel = rf.Separable(rf.Matern(length, nu), rho)
        field = rf.RandomField(kernel, marginals=[rf.Lognormal(10, std), rf.Weibull(30, std)])
        data = rf.Observations([1.0 + shift], [[10 + shift, 30]], noise=0.1 + shift)
        expansion = rf.eole(field, LINE.grid(23) + shift, terms=5).condition(data)
        return expansion.sample(int(length), LINE.grid(9) + shift, 3), rf.mean_error(
            expansion, LINE
        )

    with compilations() as first:
        run(2, 1.5, 0.3, 3, 0.0)
    with compilations() as second:
        run(3.5, 0.8, -0.2, 2.5, 0.1)
    assert first and not second


def test_a_last_short_batch(compilations):
    expansion = rf.eole(rf.RandomField(rf.Exponential(2)), LINE.grid(20), terms=6)
    batches = expansion.batches(0, LINE.grid(9), count=25, batch_size=11)
    next(batches)
    with compilations() as names:
        assert [len(batch) for batch in batches] == [11, 3]
    assert not names


def test_a_tolerance_search_solves_once(compilations):
    with compilations() as names:
        expansion = rf.discretize(rf.RandomField(rf.Spherical(3)), LINE, tolerance=0.03)
    assert expansion.terms > 20 and np.all(expansion.report.mean_error <= 0.03)
    assert names.count("jit(_modes)") == names.count("jit(_covariance_and_shapes)") == 1


def test_a_conditional_field_follows_a_change_of_its_numbers():
    prior = rf.RandomField(rf.Exponential(2.0), marginals=rf.Lognormal(10, 3))
    field = prior.condition(rf.Observations([0.0], [12.0]))
    for length in (2.0, 5.0):
        changed = eqx.tree_at(lambda f: f.kernel.length, field, jnp.array(length))
        r = np.log1p(0.09 * np.exp(-1 / length)) / np.log1p(0.09)
        assert changed.covariance([1.0]).item() == pytest.approx(1 - r**2)


def test_a_fit_to_a_few_rows_less(compilations):
    random = np.random.default_rng(0)
    points = random.uniform(0, 30, 90)
    values = np.sin(points) + 0.3 * random.normal(size=90)
    field = rf.RandomField(rf.Exponential(1.0))
    rf.calibrate(field, rf.Observations(points, values, 0.1))
    with compilations() as names:
        fit = rf.calibrate(field, rf.Observations(points[:71], values[:71], 0.1))
    assert not {"jit(_evaluate)", "jit(leave_one_out)"} & set(names)
    assert fit.residuals.shape == (71, 1)


def test_an_option_that_the_compiler_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(
        compiling, "OPTIMIZED", (("xla_cpu_no_such_option", 1), *compiling.OPTIMIZED)
    )
    square = compiling.jit(lambda x: x**2)
    assert square(jnp.array(3.0)) == 9
    assert jax.jit(jax.grad(square))(3.0) == 6
    call = compiling.jit(lambda function: function())
    assert jax.grad(lambda x: call(lambda: x**2))(3.0) == 6  # traced, but in no argument
    assert jax.jit(lambda: square(np.array(2.0)))() == 4
