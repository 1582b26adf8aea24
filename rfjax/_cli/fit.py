"""`rfjax fit`."""

import argparse
import contextlib
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._calibration.calibrate import calibrate
from .._calibration.result import Calibration
from .._calibration.variogram import variogram
from .._io.atomic import check_writable, replacing
from .._io.model import Layer, Model, read_model
from .._io.model_writer import Fitted, layers_text
from .._io.site import by_line, read_data, rows_by_layer
from .._io.tables import Table
from .._kriging.observations import Observations
from .._utils.messages import RandomFieldWarning, in_layer, warn
from .._utils.progress import announce
from .display import print_data
from .estimates import as_saved
from .figures import figure_file
from .inputs import layout, protect_inputs, read_mesh
from .posterior import check_origins, check_priors, find_posterior, posterior_text_without_data


def run(arguments: argparse.Namespace) -> None:
    for output in (check_writable(arguments.out), arguments.plot):
        protect_inputs(arguments, output, "observations", "model", "mesh")
    model = read_model(arguments.model)
    if arguments.region is not None and model.regions:
        raise ValueError("A model with layers is fitted in all of them. Drop --region.")
    mesh = read_mesh(arguments, model)
    dimension = mesh.dimension if mesh else model.field.kernel.dimension
    table = read_data(arguments.observations, model, layout(arguments), dimension)
    tables = rows_by_layer(table, model, mesh, arguments.region)
    if not (measured := sum(map(bool, tables.values()))):
        raise ValueError(f"No values of {table.path} are left to fit. Check its coordinates.")

    with by_line(tables):
        for layer in model.layers:
            with in_layer(layer.region):
                check_priors(layer, tables[layer.region], _options(layer, arguments))

    n = model.field.components
    fits = []
    notes = [f"Fitted to {table.path.name!r} by rfjax."]
    results: dict[str | None, Calibration] = {}
    with figure_file(arguments.plot, n * measured, n) as figure, by_line(tables):
        panels = iter(figure.subfigures(measured, squeeze=False).flat if figure else ())
        for layer in model.layers:
            if layer.region is not None:
                notes.append(f"\nlayer {layer.region!r}")
                print(notes[-1])
            with in_layer(layer.region):
                if (own := tables[layer.region]) is None:
                    warn("It has no data, and keeps its starting values.")
                    notes.append("No data: these are the starting values.")
                    fits.append(Fitted(layer.field, layer.noise, table.points.mean(axis=0)))
                    continue
                result, report = _fit(layer, own, arguments, next(panels, None))
            notes.append(report)
            fits.append(Fitted(result.field, result.noise, own.points.mean(axis=0)))
            results[layer.region] = result
        with replacing(arguments.out) as path:
            written = _write(path, notes, layers_text(model, fits))
            # A posterior is of the parameters as the file has them, since an origin may move.
            posteriors = []
            for start, layer in zip(model.layers, written.layers):
                if (own := tables[layer.region]) is None:
                    posteriors.append(posterior_text_without_data(start))
                    continue
                options = _options(layer, arguments)
                with in_layer(layer.region):
                    check_origins(start, layer, own, options)
                if not arguments.no_posterior:
                    found = find_posterior(layer, own, options, results[layer.region])
                    notes.append(found.report)
                    posteriors.append(found.toml)
            if not arguments.no_posterior:
                _write(path, notes, layers_text(model, fits, posteriors))
        print(f"wrote {arguments.out}")
    if unconverged := [region for region, result in results.items() if not result.converged]:
        place = f" in the layers {unconverged}" if model.regions else ""
        raise ValueError(f"The fit did not converge{place}. {arguments.out} holds its last values.")


def _write(path: Path, notes: list[str], text: str) -> Model:
    """Read it back too, so that no file is handed over that does not open."""
    header = "".join(f"# {line}".rstrip() + "\n" for line in "\n".join(notes).splitlines())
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


def _fit(
    layer: Layer, table: Table, arguments: argparse.Namespace, panel: Any
) -> tuple[Calibration, str]:
    """The result, and its table as printed."""
    print_data(table)
    options = _options(layer, arguments)
    n = layer.field.components
    data = Observations(table.points, table.values, layer.noise)
    count = np.isfinite(table.values)
    announce(f"fitting {n} component{'s' if n > 1 else ''} to {count.sum():,} values")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RandomFieldWarning)  # the table repeats them as notes
        result = calibrate(layer.field, data, **options)
    with_scales = "scale_of_fluctuation" in repr(layer.document)
    shown = as_saved(result, table.points.mean(axis=0), with_scales)
    print(report := shown._text(lambda row: f"line {table.lines[row]}"))
    if panel is not None:
        _draw(panel, data, result)
        panel.suptitle((layer.region or "").replace("$", r"\$"))
    return result, report


def _draw(figure: Any, data: Observations, result: Calibration) -> None:
    from ..plot._curves import draw_variogram

    field = result.field
    curves = []
    for direction in np.eye(field.kernel.dimension or 0):
        with contextlib.suppress(ValueError):  # no pair of the data lies along this axis
            curves.append(variogram(data, direction=direction, tolerance=np.pi / 24, trend=field))
    n = field.components
    curves = curves or [variogram(data, trend=field)]
    announce("simulating the fitted model at the data, for the bands of the figure")
    bands = [curve.band(field, result.noise) for curve in curves]
    for i, j in itertools.combinations_with_replacement(range(n), 2):
        ax = figure.add_subplot(n, n, j * n + i + 1)
        for curve, band in zip(curves, bands):
            draw_variogram(ax, curve, (i, j), field.names, curve.model(field, result.noise), band)
