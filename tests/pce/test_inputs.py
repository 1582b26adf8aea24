import equinox as eqx
import numpy as np
import pytest
import scipy.stats
from helpers import LINE

import rfjax as rf

XI = np.random.default_rng(0).normal(size=(40, 6))
POINTS = [1.0, 4.5]
FIELD = rf.RandomField(rf.Exponential(5.0), mean=2, std=3)


@pytest.fixture(scope="module")
def expansion():
    return rf.eole(FIELD, LINE.grid(12), terms=4)


def test_each_input_takes_its_own_columns(expansion):
    gamma = scipy.stats.gamma(3)
    inputs = rf.pce.Inputs({"top load": rf.Normal(1, 2)}, soil=expansion, age=gamma)
    assert (inputs.names, inputs.sizes, inputs.terms) == (("top load", "soil", "age"), (1, 4, 1), 6)
    values = inputs(XI, POINTS)
    np.testing.assert_allclose(values["top load"], 1 + 2 * XI[:, 0])
    np.testing.assert_allclose(values["soil"], expansion(XI[:, 1:5], POINTS))
    np.testing.assert_allclose(values["age"], gamma.ppf(scipy.stats.norm.cdf(XI[:, 5])), rtol=1e-6)
    with pytest.raises(TypeError, match="'soil' needs points"):
        inputs(XI)
    with pytest.raises(ValueError, match=r"\(\.\.\., 6\)"):
        inputs(XI[:, :5], POINTS)


def test_a_whole_field_is_one_group(expansion):
    inputs = rf.pce.Inputs(a=rf.Normal(0, 1), soil=expansion.at(POINTS), b=rf.Normal(0, 2))
    values = eqx.filter_jit(inputs)(XI)
    y = values["a"] + values["soil"][:, 1, 0] + values["b"]
    parts = np.array([1, np.sum(np.asarray(expansion.basis(POINTS))[1] ** 2), 4])
    for indices in rf.pce.fit(XI, y, inputs).sobol(), rf.pce.fit(XI, y).sobol(groups=inputs):
        assert indices.names == ("a", "soil", "b")
        np.testing.assert_allclose(indices.first, parts / parts.sum())
    with pytest.raises(ValueError, match="6 variables, but xi has 5"):
        rf.pce.fit(XI[:, :5], y, inputs)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rf.pce.Inputs(), "one or more inputs"),
        (lambda: rf.pce.Inputs([rf.Normal(0, 1)]), "must be named"),
        (lambda: rf.pce.Inputs({"a": rf.Normal(0, 1)}, a=rf.Normal(0, 1)), "different"),
        (lambda: rf.pce.Inputs(soil=FIELD), "'soil' is a RandomField"),
        (lambda: rf.pce.Inputs(load=3.0), "'load' is no expansion or marginal"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
