"""An array where one value belongs gets an error that names the argument."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import few_terms

import rfjax as rf

FIELD = rf.RandomField(rf.Exponential(2.0))
DATA = rf.Observations([1.0, 2, 4], [5.0, 6, 9])
ARRAY = np.array([5.0, 6, 9])


@few_terms
@pytest.mark.parametrize("value", [ARRAY, jnp.ones(3), [5, 6, 9], 5.0, np.array([]), "constant"])
def test_unknown_mean_names_the_cure_on_every_route(value):
    routes = [
        lambda: FIELD.condition(DATA, unknown_mean=value),
        lambda: rf.krige(FIELD, DATA, [3.0], value),
        lambda: rf.ole(FIELD, [1.0, 2, 4]).condition(DATA, unknown_mean=value),
    ]
    for route in routes:
        with pytest.raises(ValueError, match="unknown_mean must be.*mean=.*function of one point"):
            route()


@pytest.mark.parametrize(
    "function, arguments, name",
    [
        (rf.RandomField, [FIELD.kernel], "gaussian_kernel"),
        (rf.log_likelihood, [FIELD, DATA], "reml"),
        (rf.calibrate, [FIELD, DATA], "reml"),
        (rf.calibrate, [FIELD, DATA], "progress"),
        (rf.minimize, [jnp.square, 1.0], "tolerance"),
        (rf.minimize, [jnp.square, 1.0], "progress"),
        (rf.variogram, [DATA], "max_lag"),
        (rf.variogram, [DATA], "tolerance"),
    ],
)
def test_other_arguments_of_one_value(function, arguments, name):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
        function(*arguments, **{name: ARRAY / 10})
