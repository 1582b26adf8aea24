"""`rfjax fit`."""

import argparse
import contextlib
import dataclasses
import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._formats.atomic import check_writable, replacing
from .._formats.models.model import Layer, Model, only_part, read_model
from .._formats.models.model_writer import Fitted, layer_text, levels_text, model_text
from .._formats.models.posterior_toml import table_text
from .._formats.models.schema import parse_text
from .._formats.tables.table import Table
from .._gaussian.density.padding import shared_size
from .._inference.fit.calibrate import calibration
from .._inference.fit.fit_problem import ONE_FIT, POSTERIOR, Setup, restricted
from .._inference.fit.maximum_likelihood import nearby_estimates
from .._inference.fit.result import Calibration
from .._inference.validation.result import CrossValidation, summary
from .._site.data_checks import noise_notes
from .._site.site import Site
from .._site.site_data import by_line
from .._site.starting_model import simpler_start
from .._utils.backend import on_cpu
from .._utils.messages import in_layer, layer_prefix, warn
from .._utils.progress import announce
from .._utils.threads import SMALL_ORDER, compiling_meanwhile, in_parallel, one_blas_thread
from .checkpoint import Checkpoint, FinishedLayer, job_digest
from .display import boundary_text, data_text
from .estimates import as_saved
from .figures import figure_file
from .fit_inputs import Tables, read_start, spaced
from .inputs import protect_inputs
from .posterior import check_origins, check_start, find_posterior, rehearse, setup_of
from .recording import recording_warnings
from .spikes import find_spikes, spike_report, without
from .validation import validate, validate_site
from .variogram_figures import draw_variograms


class Record:
    """What is said of a layer. The model file keeps all of it, and --verbose prints all of it."""

    def __init__(self, verbose: bool, live: bool) -> None:
        self.verbose = verbose
        self.live = live  # whether each part is printed at once
        self.report: list[str] = []
        self.summary: list[str] = []

    def show(self, report: str, summary: str | None = None) -> None:
        self.report.append(report)
        self.summary.append(summary or report)
        if self.live:
            print(report if self.verbose else self.summary[-1])

    def show_validation(self, found: CrossValidation | str) -> None:
        self.show(f"\n{found}", None if isinstance(found, str) else f"\n{summary(found)}")

    def warn(self, text: str, label: str = "") -> None:
        self.report.append(label + text)
        warn(text)


class Job(NamedTuple):
    """A layer that has data."""

    layer: Layer
    table: Table  # the rows that are fitted
    options: dict[str, Any]
    whole: Table


def run(arguments: argparse.Namespace) -> None:
    for output in (check_writable(arguments.out), arguments.plot):
        protect_inputs(arguments, output, "observations", "model", "mesh")
    model, table, tables, choices = read_start(arguments)
    notes = [f"Fitted to {table.path.name!r} by rfjax."]
    if choices:
        why = "The --model leaves the strata open" if arguments.model else "No --model was given"
        notes.append("\n  ".join([f"{why}, so these choices were made:", *choices]))
        print(notes[-1])
    n = model.field.components
    rows = n * (n + 1) / 2 * sum(bool(tables[x.region]) for x in model.layers)
    checkpoint = Checkpoint(arguments.out)
    with figure_file(arguments.plot, rows, 2) as figure, by_line(tables):
        fitted = _fit_layers(model, _jobs(model, tables, arguments), arguments, checkpoint)
        finished = [fitted.get(x.region) or _without_data(x, table, arguments) for x in model.parts]
        posteriors = [each.posterior for each in finished]
        text = model_text(
            model, [*(each.layer for each in finished), levels_text(model)], posteriors
        )
        with replacing(arguments.out) as path:
            notes += [each.report for each in finished]
            written = _write(path, notes, text)
            if model.strata:
                record = Record(arguments.verbose, live=True)
                site = Site(written, None, {x: tables[x] for x in model.strata}, boundaries=tables)
                record.show_validation(validate_site(site, None))
                _write(path, notes + record.report, text)
        checkpoint.remove()
        print(f"wrote {arguments.out}")
        if figure is not None:
            _draw(figure, written, tables)
    if unconverged := [x.region for x, own in zip(model.parts, finished) if not own.converged]:
        place = f" in the layers {unconverged}" if unconverged[0] else ""
        raise ValueError(f"The fit did not converge{place}. {arguments.out} holds its last values.")


def _jobs(model: Model, tables: Tables, arguments: argparse.Namespace) -> list[Job]:
    """Layers of about one size are padded to the same, so that they share their programs."""
    fitted = {
        x.region: spaced(own, None if x.is_bottom else x.fit.get("spacing"))
        for x in model.parts
        if (own := tables[x.region])
    }
    counts = {key: int(np.isfinite(own.values).sum()) for key, own in fitted.items()}
    jobs = []
    for layer in model.parts:
        if table := tables[layer.region]:
            alike = [counts.get(x.region) for x in model.parts if x.is_bottom == layer.is_bottom]
            size = shared_size(counts[layer.region], [*filter(None, alike)], POSTERIOR.evaluations)
            use = ONE_FIT if arguments.no_posterior else POSTERIOR._replace(sizes=(size,))
            options = _options(layer, arguments) | {"use": use}
            jobs.append(Job(layer, fitted[layer.region], options, table))
            with in_layer(layer.region):
                check_start(layer, fitted[layer.region], options)
    return jobs


def _title(layer: Layer) -> str:
    return "" if layer.region is None else f"\nlayer {layer.region!r}\n"


def _without_data(layer: Layer, table: Table, arguments: argparse.Namespace) -> FinishedLayer:
    """It keeps any posterior that it had."""
    posterior = ""
    parameters = None if arguments.no_posterior else layer.parameters or "fixed"
    if parameters and layer.posterior:
        posterior = table_text(layer, layer.posterior)
    with in_layer(layer.region):
        known = "" if posterior else ", which samples take as known"
        warn(f"It has no data, and keeps its starting values{known}.")
    fit = Fitted(layer.field, layer.noise, table.points.mean(axis=0))
    report = _title(layer) + "No data: these are the starting values."
    return FinishedLayer(report, report, layer_text(layer, fit, parameters), posterior, True, [])


def _fit_layers(
    model: Model, jobs: list[Job], arguments: argparse.Namespace, checkpoint: Checkpoint
) -> dict[str | None, FinishedLayer]:
    """Small layers are fitted at the same time, and printed when all are done."""
    is_small = all(np.isfinite(job.table.values).sum() <= SMALL_ORDER for job in jobs)
    together = len(jobs) > 1 and is_small and on_cpu()
    flags = {key: getattr(arguments, key) for key in ("drop_spikes", "no_posterior", "precision")}

    def show(finished: FinishedLayer) -> None:
        print(finished.report if arguments.verbose else finished.summary)

    def resumed_or_fitted(job: Job) -> FinishedLayer:
        key = job_digest(job.layer, job.whole, _options(job.layer, arguments) | flags)
        if (finished := checkpoint.get(key)) is not None:
            announce(f"taking the layer {job.layer.region!r} from {checkpoint.path}")
            if not together:
                show(finished)
            for text in finished.warnings:
                warn(text)
            return finished
        finished = _finished(model, job, arguments, Record(arguments.verbose, not together))
        with in_layer(job.layer.region):
            own = [text for text in list(warned) if text.startswith(layer_prefix())]
        if len(jobs) > 1:
            checkpoint.put(key, finished._replace(warnings=own))
        return finished

    with recording_warnings() as warned, one_blas_thread(is_small):
        layers = list((in_parallel if together else map)(resumed_or_fitted, jobs))
    for finished in layers if together else ():
        show(finished)
    return {job.layer.region: finished for job, finished in zip(jobs, layers)}


def _finished(
    model: Model, job: Job, arguments: argparse.Namespace, record: Record
) -> FinishedLayer:
    """One layer's fit, its posterior and its cross-validation."""
    start, _, options, table = job
    if start.region is not None:
        record.show(_title(start).rstrip())
    with in_layer(start.region), contextlib.ExitStack() as stack:
        if not arguments.no_posterior:
            stack.enter_context(compiling_meanwhile(functools.partial(rehearse, *job[:3])))
        result, fitted = _fit(job, arguments, record)
        best = Fitted(result.field, _noise(result), fitted.points.mean(axis=0))
        text = layer_text(start, best, None if arguments.no_posterior else "posterior")
        # A posterior is of the parameters as the file has them, since an origin may move.
        layer = _read_back(model, text, [])
        check_origins(start, layer, fitted, options)
    posterior = ""
    if not arguments.no_posterior:
        report, brief, posterior = find_posterior(layer, fitted, options, result, table)
        record.show(f"\n{report}", f"\n{brief}")
        layer = _read_back(model, text, [posterior])
    has_posterior = layer.posterior is not None and "missing" not in layer.posterior
    if not model.strata:  # By itself, a layer of strata would be told where it is.
        record.show_validation(validate(layer, table, has_posterior))
    texts = "\n".join(record.report), "\n".join(record.summary), text, posterior
    return FinishedLayer(*texts, bool(result.converged), [])


def _noise(result: Calibration) -> np.ndarray:
    """Each component's, of its own kind."""
    return np.add(np.asarray(result.noise), np.asarray(result.relative_noise))


def _read_back(model: Model, layer: str, posteriors: list[str]) -> Layer:
    return only_part(parse_text(model_text(model, [layer], posteriors))[1])


def _fit(job: Job, arguments: argparse.Namespace, record: Record) -> tuple[Calibration, Table]:
    """The fit, and the rows that it is of."""
    layer, table, _, whole = job
    record.show(boundary_text(table) if layer.is_bottom else data_text(whole))
    n = layer.field.components
    announce(
        f"fitting {n} component{'s' if n > 1 else ''} to {np.isfinite(table.values).sum():,} values"
    )
    first = calibration(_setup(job, layer.field, table))
    if arguments.model is None and (
        simpler := simpler_start(layer.field, first.field, table.points)
    ):
        record.show(
            "The trend of the std has no sound fit, so the coefficient of variation is constant."
        )
        first = calibration(_setup(job, simpler, table))
    result = first
    fitted = table
    spikes = np.zeros(1, bool) if layer.is_bottom else find_spikes(whole, table, first)
    if spikes.any():
        announce("fitting again without the spikes")
        setup = _setup(job, first.field, without(table, whole, spikes))
        if arguments.drop_spikes:
            fitted = without(table, whole, spikes)
            result = calibration(setup)
            others = result.estimates
        else:
            setup = setup.with_problem(approximation=first._approximation)
            others = nearby_estimates(setup, first.estimates)
    with_scales = arguments.model is None or "scale_of_fluctuation" in repr(layer.document)
    saved = as_saved(result, fitted.points.mean(axis=0), with_scales)
    record.show(saved._text(table.place), saved._text(table.place, details=False))
    if arguments.model is None:  # The user has not asked for a noise.
        for note in noise_notes(result.field, _noise(result), fitted, layer.is_relative):
            record.warn(note, "Note: ")
    if spikes.any():
        show = record.show if arguments.drop_spikes else record.warn
        show(spike_report(whole, spikes, first, others, arguments.drop_spikes))
    return result, fitted


def _setup(job: Job, field: Any, table: Table) -> Setup:
    options = job.options
    if job.layer.is_bottom:  # A few holes put the best power at its limit. Only a posterior has it.
        options = options | {"free": [name for name in options["free"] if name != "power"]}
    setup = setup_of(dataclasses.replace(job.layer, field=field), table, options)
    return restricted(setup) if job.options.get("reml") else setup


def _draw(figure: Any, model: Model, tables: Tables) -> None:
    measured = [(layer, table) for layer in model.layers if (table := tables[layer.region])]
    for panel, (layer, table) in zip(
        figure.subfigures(len(measured), squeeze=False).flat, measured
    ):
        with in_layer(layer.region):
            draw_variograms(panel, table, layer.field, layer.noise_in_units(table))
        panel.suptitle((layer.region or "").replace("$", r"\$"))


def _write(path: Path, notes: list[str], text: str) -> Model:
    """Read it back too, so that no file is handed over that does not open."""
    lines = re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", "\n".join(notes)).splitlines()
    header = "".join(f"# {line}".rstrip() + "\n" for line in lines)
    path.write_text(f"{header}\n{text}", "utf-8")
    return read_model(path)


def _options(layer: Layer, arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `calibrate`, from the model's [fit] and the flags, which are for layers."""
    options = {key: value for key, value in layer.fit.items() if key != "priors"}
    for key in ("fixed", "free", "tied"):
        listed = options.get(key, [])
        options[key] = [
            *([listed] if isinstance(listed, str) else listed),
            *(() if layer.is_bottom else getattr(arguments, key)),
        ]
    flags = () if layer.is_bottom else ("reml", "neighbours")
    return options | {key: x for key in flags if (x := getattr(arguments, key))}
