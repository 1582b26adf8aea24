"""Figures of spectra, errors against terms, variograms and sensitivities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._expansions.errors import error_curves, mean_error
from .._expansions.expansion import Expansion
from .._fields.field import RandomField, default_names
from .._inference.fit.variogram import Variogram
from .._utils.arrays import ArrayLike
from .._utils.checks import expect
from ._canvas import axes, component_pair, label


def spectrum(expansion: Expansion, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw an expansion's eigenvalues, on a logarithmic scale.

    Args:
        expansion: The expansion.
        ax: The axes to draw on. By default, new ones.
        **style: Further keywords for matplotlib.

    Returns:
        The axes.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> ax = rf.plot.spectrum(expansion)
    """
    ax = axes(ax)
    values = np.asarray(expansion.eigenvalues)
    ax.semilogy(1 + np.flatnonzero(values > 0), values[values > 0], **{"marker": ".", **style})
    ax.set(xlabel="term", ylabel="eigenvalue")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def convergence(
    expansions: Expansion | Mapping[str, Expansion | Sequence[Expansion]],
    domain: Any,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean variance error against the number of terms.

    Args:
        expansions: One expansion, which gives a curve for each component from its truncations. Or a
            dict by label, which compares methods by the sum over the components. Each of its
            entries is one expansion to truncate, or a list of them.
        domain: A `Box`, a `Mesh`, a `Quadrature`, or points `(P, d)` of equal weight.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> ax = rf.plot.convergence(expansion, rf.Box(0, 10))
    """
    ax = axes(ax)
    if isinstance(expansions, Expansion):
        errors = error_curves(expansions, domain)[0]
        names = [label(name) for name in expansions.field.names]
        ax.legend(ax.semilogy(1 + np.arange(len(errors)), errors, marker="."), names)
        ax.set_ylabel("mean variance error")
    else:
        expect("expansions", expansions, Mapping, "an Expansion, or a dict of them by label")
        for name, each in expansions.items():
            if isinstance(each, Expansion):
                terms = 1 + np.arange(len(each.eigenvalues))
                sums = error_curves(each, domain)[0].sum(axis=1)
            else:
                terms, sums = np.array([(e.terms, mean_error(e, domain).trace()) for e in each]).T
            ax.semilogy(terms, sums, marker=".", label=label(name))
        ax.set_ylabel("sum of mean variance errors")
        ax.legend()
    ax.set_xlabel("terms")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(which="both", alpha=0.3)
    return ax


def variogram(
    empirical: Variogram,
    field: RandomField | None = None,
    component: int | str | tuple[int | str, int | str] = 0,
    *,
    noise: ArrayLike = 0.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a direct variogram or, for a pair of components, a cross variogram.

    Args:
        empirical: The result of `rf.variogram`.
        field: A model to draw beside it. Its band holds 90% of the variograms that it would give at
            the same points.
        component: A component by its index or its name, or a pair of them.
        noise: The standard deviation of the measurement errors, as in `Observations`.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import rfjax as rf
        >>> data = rf.Observations([0, 1, 2, 3], [0.0, 1.0, 0.0, 1.0])
        >>> ax = rf.plot.variogram(rf.variogram(data, bins=[0, 1.5, 2.5]))
    """
    expect("empirical", empirical, Variogram, "the result of rf.variogram")
    names = field.names if field else default_names(empirical.values.shape[-1])
    pair = component_pair(component, names)
    expected = (empirical.model(field, noise), empirical.band(field, noise)) if field else ()
    ax = draw_variogram(axes(ax), empirical, pair, names, *expected)
    ax.legend(fontsize="small")
    return ax


def _along(direction: np.ndarray | None) -> str:
    if direction is None:
        return ""
    if len(direction) <= 3 and np.count_nonzero(direction) == 1:
        return f" along {'xyz'[np.abs(direction).argmax()]}"
    return f" along {direction.round(2).tolist()}"


def draw_variogram(
    ax: Axes,
    empirical: Variogram,
    pair: tuple[int, int],
    names: Sequence[str],
    model: np.ndarray | None = None,
    band: np.ndarray | None = None,
) -> Axes:
    i, j = pair
    lags = empirical.lags
    along = _along(empirical.direction)
    [dots] = ax.plot(lags, empirical.values[:, i, j], "o", markersize=4, label="data" + along)
    if model is not None and band is not None:
        known = np.isfinite(model[:, i, j])
        colour = dots.get_color()
        ax.plot(lags[known], model[known, i, j], color=colour, label=f"model{along}, 90% band")
        ax.fill_between(lags[known], *band[:, known, i, j], color=colour, alpha=0.15, linewidth=0)
    name = f"variogram of {names[i]}" if i == j else f"{names[i]} × {names[j]}"
    ax.set(xlabel="distance", ylabel=label(name))
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    return ax


def sobol(indices: Any, output: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw bars of the first-order and the total Sobol' indices.

    Args:
        indices: The result of `surrogate.sobol()`.
        output: Which of the surrogate's outputs, counted from 0.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import rfjax as rf
        >>> xi = rf.draw(0, 30, 2)
        >>> surrogate = rf.pce.fit(xi, 3 * xi[:, 0] + 4 * xi[:, 1], degree=1, sparse=False)
        >>> ax = rf.plot.sobol(surrogate.sobol())
    """
    ax = axes(ax)
    places = np.arange(len(indices.names))
    for shift, name, values in (
        (-0.2, "first order", indices.first),
        (0.2, "total", indices.total),
    ):
        ax.bar(places + shift, np.reshape(values, (len(places), -1))[:, output], 0.4, label=name)
    ax.set_xticks(places, map(label, indices.names), rotation=90 * (len(places) > 10))
    ax.set(xlabel="input", ylabel="Sobol' index")
    ax.legend()
    return ax
