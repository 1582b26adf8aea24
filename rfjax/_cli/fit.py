"""`rfjax fit`."""

import argparse
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._calibration.calibrate import calibrate
from .._calibration.result import Calibration
from .._io.atomic import check_writable, replacing
from .._io.model import Layer, Model, read_model
from .._io.model_writer import Fitted, layers_text
from .._io.site import by_line
from .._io.starting_model import simpler_start
from .._io.tables import Table
from .._utils.messages import RandomFieldWarning, in_layer, warn
from .._utils.progress import announce
from .display import print_data
from .estimates import as_saved
from .figures import figure_file
from .fit_inputs import Tables, read_start
from .inputs import protect_inputs
from .posterior import check_origins, check_start, find_posterior, posterior_text_without_data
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
        _say(notes, "\n  ".join(["No --model was given, so these choices were made:", *choices]))
    n = model.field.components
    rows = n * (n + 1) / 2 * sum(map(bool, tables.values()))
    with figure_file(arguments.plot, rows, 2) as figure, by_line(tables):
        for layer in model.layers:
            with in_layer(layer.region):
                check_start(layer, tables[layer.region], _options(layer, arguments))
        fits = _fit_layers(model, tables, arguments, notes)
        best = [_best(layer, fits.get(layer.region), table) for layer in model.layers]
        with replacing(arguments.out) as path:
            written = _write(path, notes, layers_text(model, best))
            # A posterior is of the parameters as the file has them, since an origin may move.
            posteriors = _posteriors(model, written, tables, fits, arguments, notes)
            text = layers_text(model, best, posteriors)
            _validate(_write(path, notes, text), tables, notes)
            _write(path, notes, text)
        print(f"wrote {arguments.out}")
        if figure is not None:
            _draw(figure, fits)
    if unconverged := [region for region, fit in fits.items() if not fit.result.converged]:
        place = f" in the layers {unconverged}" if model.regions else ""
        raise ValueError(f"The fit did not converge{place}. {arguments.out} holds its last values.")


def _say(notes: list[str], text: str) -> None:
    """Print it, and keep it for the head of the model file."""
    print(text)
    notes.append(text)


def _fit_layers(
    model: Model, tables: Tables, arguments: argparse.Namespace, notes: list[str]
) -> dict[str | None, LayerFit]:
    fits = {}
    for layer in model.layers:
        if layer.region is not None:
            _say(notes, f"\nlayer {layer.region!r}")
        with in_layer(layer.region):
            if (table := tables[layer.region]) is None:
                warn("It has no data, and keeps its starting values.")
                notes.append("No data: these are the starting values.")
            else:
                fits[layer.region] = _fit(layer, table, arguments)
                notes.append(fits[layer.region].report)
    return fits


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
        refit = _calibrate(first.field, without(table, spikes), layer.noise, options)
        if arguments.drop_spikes:
            result = refit
            fitted = without(table, spikes)
    with_scales = arguments.model is None or "scale_of_fluctuation" in repr(layer.document)
    report += as_saved(result, fitted.points.mean(axis=0), with_scales)._text(table.place)
    print(report)
    if spikes.any():
        report += "\n" + report_spikes(table, spikes, first, refit, arguments.drop_spikes)
    return LayerFit(result, fitted, report)


def _calibrate(field: Any, table: Table, noise: Any, options: dict[str, Any]) -> Calibration:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RandomFieldWarning)  # the table repeats them as notes
        return calibrate(field, table.observations(noise), **options)


def _best(layer: Layer, fit: LayerFit | None, table: Table) -> Fitted:
    if fit is None:
        return Fitted(layer.field, layer.noise, table.points.mean(axis=0))
    return Fitted(fit.result.field, fit.result.noise, fit.table.points.mean(axis=0))


def _posteriors(
    model: Model,
    written: Model,
    tables: Tables,
    fits: dict[str | None, LayerFit],
    arguments: argparse.Namespace,
    notes: list[str],
) -> list[str]:
    """The TOML table of each layer's posterior, or none if they are not asked for."""
    texts = []
    for start, layer in zip(model.layers, written.layers):
        if (whole := tables[layer.region]) is None:
            texts.append(posterior_text_without_data(start))
            continue
        fit = fits[layer.region]
        options = _options(layer, arguments)
        with in_layer(layer.region):
            check_origins(start, layer, fit.table, options)
        if not arguments.no_posterior:
            found = find_posterior(layer, fit.table, options, fit.result, whole)
            notes.append(found.report)
            texts.append(found.toml)
    return [] if arguments.no_posterior else texts


def _validate(written: Model, tables: Tables, notes: list[str]) -> None:
    for layer in written.layers:
        if (table := tables[layer.region]) is not None:
            has_posterior = layer.posterior is not None and "missing" not in layer.posterior
            title = "" if layer.region is None else f"layer {layer.region!r}\n"
            _say(notes, f"\n{title}{validate(layer, table, has_posterior)}")


def _draw(figure: Any, fits: dict[str | None, LayerFit]) -> None:
    for panel, (region, fit) in zip(figure.subfigures(len(fits), squeeze=False).flat, fits.items()):
        with in_layer(region):
            draw_variograms(panel, fit.table, fit.result.field, fit.result.noise)
        panel.suptitle((region or "").replace("$", r"\$"))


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
