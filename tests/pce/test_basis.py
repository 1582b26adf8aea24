import itertools
import math

import numpy as np
import pytest
import scipy.special

from rfjax.pce._basis import Truncation, products, tabulate, union


def dense(terms, variables):
    indices = np.zeros((len(terms), variables), int)
    np.add.at(indices, (np.arange(len(terms))[:, None], terms[:, 0]), terms[:, 1])
    return [tuple(row) for row in indices]


@pytest.mark.parametrize(
    ("degree", "q", "interactions"), [(1, 1, 4), (5, 1, 4), (5, 1, 2), (6, 0.75, 4), (9, 0.5, 4)]
)
def test_truncation_matches_brute_force(degree, q, interactions):
    expected = [
        alpha
        for alpha in itertools.product(range(degree + 1), repeat=4)
        if sum(a**q for a in alpha) ** (1 / q) <= degree + 1e-9
        and np.count_nonzero(alpha) <= interactions
    ]
    truncation = Truncation(4, degree, q, interactions)
    listed = dense(truncation.terms(), 4)
    assert sorted(listed) == expected
    assert listed[0] == (0, 0, 0, 0)
    assert truncation.count() == len(expected)


def test_a_huge_basis_is_counted_without_listing_it():
    assert Truncation(1000, 30, 1.0, 1000).count() == math.comb(1030, 30)


def test_polynomials_match_scipy():
    x, n = np.linspace(-5, 5, 21), np.arange(31)[:, None]
    table = tabulate(np.column_stack([x, x]), ("hermite", "legendre"), 30)
    hermite = scipy.special.eval_hermitenorm(n, x) / np.sqrt(scipy.special.factorial(n))
    legendre = scipy.special.eval_legendre(n, 2 * scipy.special.ndtr(x) - 1) * np.sqrt(2 * n + 1)
    np.testing.assert_allclose(table, np.stack([hermite, legendre], axis=1), atol=1e-10)


def test_products_are_orthonormal():
    z = np.linspace(-11, 11, 221)
    xi = np.array(list(itertools.product(z, z)))
    weights = np.exp(-(xi**2).sum(axis=1) / 2)
    terms = Truncation(2, 5, 1.0, 2).terms()
    values = products(tabulate(xi, ("hermite", "legendre"), 5), terms[:, 0], terms[:, 1])
    np.testing.assert_allclose(values * weights @ values.T / weights.sum(), np.eye(21), atol=1e-10)


def test_union_keeps_each_set_in_place():
    sets = [Truncation(3, 4, 0.5, 3).terms(), Truncation(3, 3, 1.0, 3).terms()[::-1]]
    terms, places = union(sets)
    assert len(terms) == len(set(dense(sets[0], 3) + dense(sets[1], 3)))
    for own, place in zip(sets, places):
        assert dense(terms[place], 3) == dense(own, 3)
