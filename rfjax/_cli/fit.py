"""`rfjax fit`."""

import argparse
import dataclasses
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._formats.atomic import check_writable, replacing
from .._formats.models.model import Layer, Model, model_of, read_model
from .._formats.models.model_writer import Fitted, layer_text, model_text
from .._formats.models.schema import parse_text
from .._formats.tables.table import Table
from .._inference.fit.calibrate import calibrate
from .._inference.fit.maximum_likelihood import nearby_estimates, restricted
from .._inference.fit.result import Calibration
from .._site.data_checks import noise_notes
from .._site.site_data import by_line
from .._site.starting_model import simpler_start
from .._utils.messages import RandomFieldWarning, in_layer, warn
from .._utils.progress import announce
from .checkpoint import Checkpoint, FinishedLayer, job_digest
from .display import print_data
from .estimates import as_saved
from .figures import figure_file
from .fit_inputs import Tables, read_start
from .inputs import protect_inputs
from .posterior import (
    check_origins,
    check_start,
    find_posterior,
    posterior_text_without_data,
    setup_of,
)
from .recording import recording
from .site_figures import draw_variograms
from .spikes import find_spikes, report_spikes, without
from .validation import validate


class LayerFit(NamedTuple):
    result: Calibration
    table: Table  # the rows that it is of
    report: str  # as it was printed


def run(arguments: argparse.Namespace) -> None:
    for output in (check_writable(arguments.out), arguments.plot):
        protect_inputs(arguments, output, "observations", "model", "mesh")
    model, table, tables, choices = read_start(arguments)
    notes = [f"Fitted to {table.path.name!r} by rfjax."]
    if choices:
        notes.append("\n  ".join(["No --model was given, so these choices were made:", *choices]))
        print(notes[-1])
    n = model.field.components
    rows = n * (n + 1) / 2 * sum(map(bool, tables.values()))
    checkpoint = Checkpoint(arguments.out)
    with figure_file(arguments.plot, rows, 2) as figure, by_line(tables):
        for layer in model.layers:
            with in_layer(layer.region):
                check_start(layer, tables[layer.region], _options(layer, arguments))
        finished = []
        for layer in model.layers:
            if (own := tables[layer.region]) is None:
                finished.append(_without_data(layer, table))
            else:
                finished.append(_resumed_or_fitted(model, layer, own, arguments, checkpoint))
        posteriors = [] if arguments.no_posterior else [each.posterior for each in finished]
        text = model_text(model, [each.layer for each in finished], posteriors)
        with replacing(arguments.out) as path:
            written = _write(path, [*notes, *(each.report for each in finished)], text)
        checkpoint.remove()
        print(f"wrote {arguments.out}")
        if figure is not None:
            _draw(figure, written, tables)
    if unconverged := [x.region for x, own in zip(model.layers, finished) if not own.converged]:
        place = f" in the layers {unconverged}" if model.regions else ""
        raise ValueError(f"The fit did not converge{place}. {arguments.out} holds its last values.")


def _title(layer: Layer) -> str:
    return "" if layer.region is None else f"\nlayer {layer.region!r}\n"


def _without_data(layer: Layer, table: Table) -> FinishedLayer:
    with in_layer(layer.region):
        warn("It has no data, and keeps its starting values.")
    text = layer_text(layer, Fitted(layer.field, layer.noise, table.points.mean(axis=0)))
    report = _title(layer) + "No data: these are the starting values."
    return FinishedLayer(report, text, posterior_text_without_data(layer), True, [])


def _resumed_or_fitted(
    model: Model, layer: Layer, table: Table, arguments: argparse.Namespace, checkpoint: Checkpoint
) -> FinishedLayer:
    flags = {key: getattr(arguments, key) for key in ("drop_spikes", "no_posterior", "precision")}
    key = job_digest(layer, table, _options(layer, arguments) | flags)
    if (finished := checkpoint.get(key)) is not None:
        announce(f"taking the layer {layer.region!r} from {checkpoint.path}")
        print(finished.report)
        for text in finished.warnings:
            warn(text)
        return finished
    with recording() as record:
        finished = _finished(model, layer, table, arguments)._replace(warnings=record.warnings)
    if layer is not model.layers[-1]:
        checkpoint.put(key, finished)
    return finished


def _finished(
    model: Model, start: Layer, table: Table, arguments: argparse.Namespace
) -> FinishedLayer:
    """One layer's fit, its posterior and its cross-validation."""
    print(_title(start), end="")
    options = _options(start, arguments)
    with in_layer(start.region):
        result, fitted, report = _fit(start, table, arguments)
        text = layer_text(start, Fitted(result.field, result.noise, fitted.points.mean(axis=0)))
        # A posterior is of the parameters as the file has them, since an origin may move.
        layer = _read_back(model, text, [])
        check_origins(start, layer, fitted, options)
    reports = [_title(start) + report]
    posterior = ""
    if not arguments.no_posterior:
        report, posterior = find_posterior(layer, fitted, options, result, table)
        reports.append(report)
        layer = _read_back(model, text, [posterior])
    has_posterior = layer.posterior is not None and "missing" not in layer.posterior
    reports.append(f"\n{validate(layer, table, has_posterior)}")
    print(reports[-1])
    return FinishedLayer("\n".join(reports), text, posterior, bool(result.converged), [])


def _read_back(model: Model, layer: str, posteriors: list[str]) -> Layer:
    return model_of(*parse_text(model_text(model, [layer], posteriors))).layers[0]


def _fit(layer: Layer, table: Table, arguments: argparse.Namespace) -> LayerFit:
    print_data(table)
    options = _options(layer, arguments)
    n = layer.field.components
    announce(
        f"fitting {n} component{'s' if n > 1 else ''} to {np.isfinite(table.values).sum():,} values"
    )
    first = _calibrate(layer.field, table, layer.noise, options)
    report = ""
    if arguments.model is None and (
        simpler := simpler_start(layer.field, first.field, table.points)
    ):
        report = (
            "The trend of the std has no sound fit, so the coefficient of variation is constant.\n"
        )
        first = _calibrate(simpler, table, layer.noise, options)
    result = first
    fitted = table
    if (spikes := find_spikes(table, first)).any():
        announce("fitting again without the spikes")
        if arguments.drop_spikes:
            fitted = without(table, spikes)
            result = _calibrate(first.field, fitted, layer.noise, options)
            others = result.estimates
        else:
            start = dataclasses.replace(layer, field=first.field)
            setup = setup_of(start, without(table, spikes), options)
            others = nearby_estimates(restricted(setup) if options.get("reml") else setup, first)
    with_scales = arguments.model is None or "scale_of_fluctuation" in repr(layer.document)
    report += as_saved(result, fitted.points.mean(axis=0), with_scales)._text(table.place)
    print(report)
    if arguments.model is None:  # The user has not asked for a noise.
        for note in noise_notes(result.field, result.noise, fitted):
            warn(note)
            report += f"\nNote: {note}"
    if spikes.any():
        report += "\n" + report_spikes(table, spikes, first, others, arguments.drop_spikes)
    return LayerFit(result, fitted, report)


def _calibrate(field: Any, table: Table, noise: Any, options: dict[str, Any]) -> Calibration:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RandomFieldWarning)  # the table repeats them as notes
        return calibrate(field, table.observations(noise), **options)


def _draw(figure: Any, model: Model, tables: Tables) -> None:
    measured = [(layer, table) for layer in model.layers if (table := tables[layer.region])]
    for panel, (layer, table) in zip(
        figure.subfigures(len(measured), squeeze=False).flat, measured
    ):
        with in_layer(layer.region):
            draw_variograms(panel, table, layer.field, layer.noise)
        panel.suptitle((layer.region or "").replace("$", r"\$"))


def _write(path: Path, notes: list[str], text: str) -> Model:
    """Read it back too, so that no file is handed over that does not open."""
    lines = re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", "\n".join(notes)).splitlines()
    header = "".join(f"# {line}".rstrip() + "\n" for line in lines)
    path.write_text(f"{header}\n{text}", "utf-8")
    return read_model(path)


def _options(layer: Layer, arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `calibrate`, from the model's [fit] and the flags."""
    options = {key: value for key, value in layer.fit.items() if key != "priors"}
    for key in ("fixed", "free", "tied"):
        listed = options.get(key, [])
        options[key] = [
            *([listed] if isinstance(listed, str) else listed),
            *getattr(arguments, key),
        ]
    return options | {key: x for key in ("reml", "neighbours") if (x := getattr(arguments, key))}
