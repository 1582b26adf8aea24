"""The values to design with: the distribution of each zone's average."""

import math

import numpy as np

from .._site.site import Site
from .._site.site_samples import SiteSamples

HEADER = "average over", "of", "mean", "5%", "median", "95%"
QUANTILES = 0.05, 0.5, 0.95
# The error of an outer one from one sample, over the range between them, for a normal distribution.
QUANTILE_ERROR = 0.64
UNSURE = 0.04  # of that range. A mean with a larger error is marked; a normal one has under 0.02.


def _units(site: Site) -> list[str]:
    """Those of the components, from the model or else from the data; "" is none."""
    given = [layer.units for layer in site.model.layers]
    given += [table.units for table in filter(None, site.tables.values())]
    return [next(filter(None, own), "") for own in zip(*given)]


def quantities(site: Site) -> list[str]:
    """The components with their units, and then the outputs."""
    names = site.model.names
    labels = [f"{name} [{unit}]" if unit else name for name, unit in zip(names, _units(site))]
    return [*labels, *names[len(labels) :]]


def design_rows(site: Site, samples: SiteSamples) -> list[tuple[str, ...]]:
    rows = []
    for zone, averages in samples.averages.items():
        present = averages[~np.isnan(averages[:, 0])]
        if not len(present):
            rows.append((f"{zone}, in no sample", *[""] * 5))
            continue
        if len(present) < len(averages):
            zone += f", in {len(present):,} of the samples"
        for name, own in zip(quantities(site), present.T):
            mean, *quantiles = _rounded(own.mean(), *np.quantile(own, QUANTILES))
            rows.append((zone, name, "~" * _has_unsure_mean(own) + mean, *quantiles))
    return rows


def _has_unsure_mean(averages: np.ndarray) -> bool:
    """As with a lognormal whose std is very uncertain."""
    spread = np.ptp(np.quantile(averages, QUANTILES))
    return bool(averages.std() / math.sqrt(len(averages)) > UNSURE * spread)


def _rounded(mean: float, *quantiles: float) -> list[str]:
    """To two digits of their range, and of a small value. That is more than the samples tell."""
    numbers = mean, *quantiles
    spread, sizes = np.ptp(quantiles), np.abs(quantiles)
    scale = max(np.clip(sizes.min(), spread / 100, spread), 1e-4 * sizes.max())
    if not 1e-5 < scale < 1e7:
        return [f"{x:.4g}" for x in numbers]
    return [f"{x:,.{max(1 - math.floor(math.log10(scale)), 0)}f}" for x in numbers]


def design_note(site: Site, samples: SiteSamples) -> str:
    """Which uncertainties the values hold, and how sure they are."""
    model = site.model
    uncertain = [site.why_known(layer) is None for layer in model.parts]
    factors = (factor for layer in model.layers for *_, factor in layer.outputs)
    parts = {
        "the field between the holes" if any(site.tables.values()) else "the field": True,
        "its parameters" if all(uncertain) else "some layers' parameters": any(uncertain),
        "the boundaries": any(not isinstance(x, float) for x in model.bottoms),
        "the outputs' factors": any(not isinstance(x, float) for x in factors),
    }
    *first, last = (name for name, is_in in parts.items() if is_in)
    held = f"{', '.join(first)} and {last}" if first else last
    cautions = "" if all(uncertain) else " Parameters that are taken as known narrow the range."
    if any(row[2].startswith("~") for row in design_rows(site, samples)):
        cautions += " A mean with ~ is unsure, since it rests on a few samples."
    count = min(map(len, samples.averages.values()))
    return (
        f"These hold the uncertainty of {held}.{cautions} From {count:,} samples, the 5% and 95% "
        f"values are good to about {QUANTILE_ERROR / math.sqrt(count):.0%} of the range between "
        "them."
    )
