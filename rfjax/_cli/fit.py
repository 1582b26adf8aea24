"""`rfjax fit`."""

import argparse
import contextlib
import itertools
import warnings
from typing import Any

import numpy as np

from .._calibration.calibrate import calibrate
from .._calibration.result import Calibration
from .._calibration.variogram import variogram
from .._fields.observations import Observations
from .._io.atomic import check_writable, replacing
from .._io.model import read_model
from .._io.model_writer import model_text
from .._io.tables import read_table
from .._messages import RandomFieldWarning, announce
from .display import print_data
from .estimates import as_saved
from .figures import figure_file
from .site import by_line, layout, protect_inputs


def run(arguments: argparse.Namespace) -> None:
    for output in (check_writable(arguments.out), arguments.plot):
        protect_inputs(arguments, output, "observations", "model")
    model = read_model(arguments.model)
    field, options = model.field, dict(model.fit)
    table = read_table(
        arguments.observations, field.names, layout(arguments), field.kernel.dimension
    )
    print_data(table)
    for key in ("fixed", "free", "tied"):
        listed = options.get(key, [])
        options[key] = [
            *([listed] if isinstance(listed, str) else listed),
            *getattr(arguments, key),
        ]
    options |= {key: x for key in ("reml", "neighbours") if (x := getattr(arguments, key))}

    n = field.components
    with figure_file(arguments.plot, n, n) as figure, by_line(table):
        data = Observations(table.points, table.values, model.noise)
        announce(
            f"fitting {n} component{'s' * (n > 1)} to {np.isfinite(table.values).sum():,} values"
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RandomFieldWarning)  # the table repeats them as notes
            result = calibrate(field, data, **options)
        centre = table.points.mean(axis=0)
        shown = as_saved(result, centre, "scale_of_fluctuation" in repr(model.document))
        print(report := shown._text(lambda row: f"line {table.lines[row]}"))
        summary = f"Fitted to {arguments.observations.name!r} by rfjax.\n{report}"
        header = "".join(f"# {line}".rstrip() + "\n" for line in summary.splitlines())
        text = model_text(model, result.field, result.noise, centre)
        with replacing(arguments.out) as path:
            path.write_text(f"{header}\n{text}", "utf-8")
            read_model(path)  # never hand over a file that does not open
        print(f"wrote {arguments.out}")
        if figure is not None:
            _draw(figure, data, result)
    if not result.converged:
        raise ValueError(f"The fit did not converge. {arguments.out} holds its last values.")


def _draw(figure: Any, data: Observations, result: Calibration) -> None:
    from ..plot._curves import draw_variogram

    field, curves = result.field, []
    for direction in np.eye(field.kernel.dimension) if field.kernel.dimension else []:
        with contextlib.suppress(ValueError):  # no pair of the data lies along this axis
            curves.append(variogram(data, direction=direction, tolerance=np.pi / 24, trend=field))
    n, curves = field.components, curves or [variogram(data, trend=field)]
    announce("simulating the fitted model at the data, for the bands of the figure")
    bands = [curve.band(field, result.noise) for curve in curves]
    for i, j in itertools.combinations_with_replacement(range(n), 2):
        ax = figure.add_subplot(n, n, j * n + i + 1)
        for curve, band in zip(curves, bands):
            draw_variogram(ax, curve, (i, j), field.names, curve.model(field, result.noise), band)
