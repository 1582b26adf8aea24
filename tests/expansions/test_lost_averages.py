"""Averages that truncation loses, though the error at each point is within the tolerance."""

import numpy as np
import pytest

import rfjax as rf

LINE = rf.Box([0], [100])
DEPTHS = (np.arange(2000) + 0.5) / 20
LAGS = np.abs(np.subtract.outer(DEPTHS, DEPTHS))


def layered():
    return rf.RandomField(rf.CosineExponential(20.0, 2.0))


def test_an_oscillating_kernel_gets_the_terms_that_its_average_needs():
    expansion = rf.discretize(layered(), LINE)
    exact = np.mean(np.exp(-LAGS / 20) * np.cos(2 * LAGS))
    assert np.sum(expansion.basis(DEPTHS).mean(axis=0) ** 2) > 0.8 * exact
    assert expansion.report.mean_error < 0.05


def test_the_default_method_keeps_the_average_of_an_oscillating_kernel():
    depths = DEPTHS[::4]
    choice = rf.choose_method(layered(), depths)
    lags = LAGS[::4, ::4]
    exact = np.mean(np.exp(-lags / 20) * np.cos(2 * lags))
    assert choice.result.covariance(np.arange(len(depths))).mean() == pytest.approx(exact)


def test_the_sum_of_two_opposed_components_gets_the_terms_that_it_needs():
    field = rf.RandomField(rf.Separable(rf.SquaredExponential(30.0), -0.95))
    expansion = rf.discretize(field, LINE)
    exact = 2 * (1 - 0.95) * np.mean(np.exp(-((LAGS / 30) ** 2)))
    assert np.sum(expansion.basis(DEPTHS).sum(axis=1).mean(axis=0) ** 2) > 0.8 * exact


def test_a_weak_long_structure_is_kept():
    field = rf.RandomField(0.988 * rf.SquaredExponential(2.0) + 0.012 * rf.Exponential(200.0))
    expansion = rf.discretize(field, LINE)
    exact = np.mean(0.988 * np.exp(-((LAGS / 2) ** 2)) + 0.012 * np.exp(-LAGS / 200))
    assert np.sum(expansion.basis(DEPTHS).mean(axis=0) ** 2) == pytest.approx(exact, rel=0.02)
