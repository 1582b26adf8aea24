"""Cross-validation and blind tests of a site, for `rfjax fit` and `rfjax check`."""

import argparse
import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._domains.mesh import Mesh
from .._formats.models.model import Layer
from .._formats.models.posterior_toml import read_posterior
from .._formats.tables.table import Table, joined
from .._inference.validation.cross_validation import (
    SPAN,
    OneHole,
    validate_field,
    validate_strata,
)
from .._inference.validation.result import CrossValidation
from .._inference.validation.sources import Source
from .._site.data_checks import check_position
from .._site.site import Site
from .._site.site_data import read_data, rows_by_layer
from .._utils.messages import in_layer, warn
from .inputs import layout, read_mesh


class Blind(NamedTuple):
    """Holes that the fit has not seen."""

    table: Table
    parts: dict[str | None, Table | None]  # by `scored_apart`


def scored_apart(site: Site) -> list[str | None]:
    """Each layer that is a region. Strata are scored as one, since a reading's layer is unknown."""
    return [*site.model.regions] or [None]


def read_blind(arguments: argparse.Namespace, site: Site) -> Blind | None:
    if arguments.blind is None:
        return None
    if arguments.observations is None:
        raise ValueError("--blind needs --observations, the data from which to predict its holes.")
    points = site.domain.points if isinstance(site.domain, Mesh) else site.domain
    table = read_data(arguments.blind, site.model, layout(arguments), points.shape[1])
    check_position(table, points.min(axis=0), points.max(axis=0))
    seen = {name for own in filter(None, site.tables.values()) for name in own.holes.tolist()}
    if repeated := sorted(seen & {*table.holes.tolist()}):
        raise ValueError(
            f"The holes {', '.join(repeated[:8])} of {table.path} are also in "
            f"{arguments.observations}, so they are not blind. Take them out of one of the two. "
            "If they are other holes, give them other names."
        )
    if site.model.strata:
        return Blind(table, {None: table})
    mesh = site.own_domain if site.region is None else read_mesh(arguments, None)
    return Blind(table, rows_by_layer(table, site.model, mesh, site.region, site.section))


def validate_site(
    site: Site, region: str | None, span: float = SPAN, blind: Blind | None = None
) -> CrossValidation | str:
    """Of one of `scored_apart`: the result, or else the reason why there is none."""
    model = site.model
    unseen = None if blind is None else blind.parts[region]
    if blind is not None and unseen is None:
        return "No blind reading is in this layer."
    tables = [*filter(None, site.tables.values() if model.strata else [site.tables.get(region)])]
    if not (tables or unseen):
        return "There are no observations to hold the model against."
    if not model.strata:
        [layer] = (x for x in model.layers if x.region == region)
        table = tables[0] if tables else None
        return validate(layer, table, site.why_known(layer) is None, span, unseen)
    table = unseen or joined(tables)
    # Each layer gives a reading its own noise. This one only lets readings repeat.
    noise = np.max([np.abs(layer.noise_in_units(table)) for layer in model.layers], axis=0)
    with _failing_softly(unseen) as reasons:
        return validate_strata(site.whole(), table.observations(noise), span)
    return reasons[0]


def validate(
    layer: Layer,
    table: Table | None,
    with_posterior: bool,
    span: float = SPAN,
    blind: Table | None = None,
) -> CrossValidation | str:
    """The same for one layer."""
    with in_layer(layer.region), _failing_softly(blind) as reasons:
        uncertain = read_posterior(layer) if with_posterior else None
        # A posterior's noise multiplies that of the observations.
        noise = None if uncertain is None else 1.0 * (np.asarray(uncertain.centre.noise) > 0)
        seen, unseen = (x and layer.observations(x, noise) for x in (table, blind))
        field = layer.field if uncertain is None else uncertain.centre.field
        unknown_mean = layer.conditioning.get("unknown_mean", False)
        return validate_field(
            Source(field, uncertain, seen, unknown_mean), unseen, span, bool(uncertain)
        )
    return reasons[0]


@contextlib.contextmanager
def _failing_softly(blind: Table | None) -> Iterator[list[str]]:
    """A cross-validation that fails gives a reason and a warning. A blind test was asked for."""
    reasons: list[str] = []
    try:
        yield reasons
    except OneHole:
        reasons.append("No cross-validation: the data are from one hole.")
    except ValueError as error:
        if blind is not None:
            raise
        warn(f"Nothing says whether the model predicts a hole that it has not seen. {error}")
        reasons.append(f"No cross-validation: {error}")
