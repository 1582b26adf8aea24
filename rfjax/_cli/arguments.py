"""The command line's arguments."""

import argparse
from pathlib import Path
from typing import Any

from .._fields.designs.names import DESIGNS
from .._version import __version__


def _command(commands: Any, name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog="example:\n" + "\n".join(f"  rfjax {name} {example}" for example in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _add_site(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.toml")
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--mesh",
        type=Path,
        metavar="FILE",
        help="an .inp, .msh, .vtu or other mesh (default: the ground around the observations)",
    )
    where.add_argument("--points", type=Path, metavar="FILE", help="a table of points, or an .npy")
    parser.add_argument("--region", metavar="NAME", help="only this named region of the mesh")
    _add_section(parser)
    parser.add_argument("--id", metavar="COLUMN", help="the column of --points that names them")
    parser.add_argument("--observations", type=Path, metavar="FILE", help="a table to condition on")
    parser.add_argument(
        "--parameters",
        choices=("posterior", "fixed"),
        default="posterior",
        help="draw them from the model's posterior if it has one (default), or take them as known",
    )
    _add_table(parser)


def _add_section(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--section",
        metavar="E1,N1,E2,N2",
        help="stand a 2-D mesh upright on this line of a 3-D site, with x from the first point",
    )


def _add_import(commands: Any) -> argparse.ArgumentParser:
    command = _command(
        commands,
        "import",
        "make one table from GEF, BRO-XML and AGS4 files",
        "site/*.gef boreholes.ags --thin 0.1 --out site.csv --plot profiles.png",
    )
    add = command.add_argument
    add("files", type=Path, nargs="+", metavar="FILE")
    add("--out", type=Path, required=True, metavar="FILE.csv", help="the table")
    add("--plot", type=Path, metavar="FILE", help="a figure of each hole's readings")
    add("--thin", type=float, metavar="METRES", help="keep one cone reading in each such step")
    add(
        "--level",
        action="append",
        default=[],
        metavar="HOLE=LEVEL",
        help="a hole's ground level; repeat for others; LEVEL alone is for all that have none",
    )
    _add_encoding(add)
    command.set_defaults(device="cpu", precision=None, no_cache=True)
    return command


def _add_table(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tables").add_argument
    add("--coordinates", metavar="A,B", help="the columns to use in place of x, y, z")
    add(
        "--column",
        action="append",
        default=[],
        metavar="NAME=COLUMN",
        help="a component's column, or its name alone; repeat for others; NAME= if not measured",
    )
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="'.' or ',', if the table does not show it",
    )
    add(
        "--missing",
        action="append",
        default=[],
        metavar="VALUE",
        help="a further value that means not measured, as in --missing=-999",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    _add_encoding(add)


def _add_encoding(add: Any) -> None:
    add(
        "--encoding",
        metavar="NAME",
        help="the code page of inputs that are not Unicode, such as cp1251 (default: detected)",
    )


def _add_machine(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("machine").add_argument
    add("--device", metavar="KIND", help="cpu, gpu or tpu, or one as in gpu:1 (default: JAX's)")
    add("--precision", choices=("float32", "float64"), help="default float64, or float32 on a TPU")
    add("--no-cache", action="store_true", help="keep no compilations between runs")


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="rfjax",
        description="Fit, check and sample cross-correlated random fields.",
        epilog="example: rfjax demo",
    )
    root.add_argument("--version", action="version", version=f"rfjax {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    demo = _command(
        commands, "demo", "sample cohesion and friction angle on a small slope", "--out slope"
    )
    demo.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="also write example models, meshes and simulated boreholes to a new folder",
    )

    _add_import(commands)

    sample = _command(
        commands,
        "sample",
        "draw samples of a model on a mesh or at points",
        "soil.toml --mesh slope.msh --count 1000 --seed 1 --out samples.npz",
        "soil.toml --points nodes.csv --observations boreholes.csv --out samples.csv",
        'site.toml --mesh dam.inp --count 500 --template cell.txt --out "runs/{sample}.inp"',
    )
    _add_site(sample)
    add = sample.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=".npz, .npy, .csv or .vtu; {sample} in the name gives one file a sample",
    )
    add("--template", type=Path, metavar="FILE", help="text to fill in for each cell, for a solver")
    add("--first", type=int, default=0, metavar="N", help="the number of the first sample")
    add("--count", type=int, default=1, metavar="N", help="how many samples (default 1)")
    add("--seed", type=int, default=0, metavar="S", help="default 0")
    add("--design", choices=DESIGNS, default="monte_carlo", metavar="NAME", help=", ".join(DESIGNS))
    add(
        "--at",
        choices=("cells", "nodes", "averages"),
        help="on a mesh: at centroids (default), at nodes, or averaged over each cell",
    )
    add(
        "--order",
        type=int,
        metavar="K",
        help="Gauss points per axis of a cell for --at averages (default: as many as it takes)",
    )
    add(
        "--batch-size", type=int, metavar="N", help="samples computed at once; does not change them"
    )

    fit = _command(
        commands,
        "fit",
        "fit a model to measurements, and find what they leave unknown of its parameters",
        "site.csv --column qc --out soil.toml",
        "site.csv --column qc --strata --out site.toml",
        "boreholes.csv --model start.toml --out soil.toml",
    )
    add = fit.add_argument
    add("observations", type=Path, metavar="TABLE")
    add(
        "--model",
        type=Path,
        metavar="START.toml",
        help="the model, with rough values (default: one for boreholes, of each --column)",
    )
    add("--out", type=Path, required=True, metavar="FILE.toml", help="the fitted model")
    add("--mesh", type=Path, metavar="FILE", help="whose regions say which layer holds each row")
    add(
        "--strata",
        action="store_true",
        help="take the layers, their order and their boundaries from the column layer",
    )
    add("--region", metavar="NAME", help="only the rows in this region, or of this layer")
    _add_section(fit)
    add(
        "--drop-spikes",
        action="store_true",
        help="fit without the values that are listed as spikes",
    )
    add(
        "--fixed",
        action="append",
        default=[],
        metavar="NAME",
        help="a parameter to keep; repeat for others",
    )
    add(
        "--free",
        action="append",
        default=[],
        metavar="NAME",
        help="a further parameter to fit, such as nu",
    )
    add(
        "--tied",
        action="append",
        default=[],
        nargs="+",
        metavar="NAME",
        help="parameters that share one value",
    )
    add(
        "--no-posterior",
        action="store_true",
        help="write only the best values, which samples then take as known",
    )
    add("--reml", action="store_true", help="use the restricted likelihood")
    add(
        "--neighbours",
        type=int,
        metavar="K",
        help="use the Vecchia approximation with K neighbours",
    )
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="a figure of the data's variograms against the fit",
    )
    _add_table(fit)

    check = _command(
        commands,
        "check",
        "validate a model, and show its method, its errors and the values to design with",
        "soil.toml --mesh slope.msh --plot report.png",
        "soil.toml --observations site.csv --blind holes.csv --report site.html",
    )
    _add_site(check)
    check.add_argument("--plot", type=Path, metavar="FILE", help="a figure: .png, .pdf or .svg")
    check.add_argument(
        "--report", type=Path, metavar="FILE.html", help="the model, its validation and figures"
    )
    check.add_argument(
        "--blind", type=Path, metavar="FILE", help="a table of holes that the fit has not seen"
    )
    check.add_argument(
        "--span",
        type=float,
        default=3.0,
        metavar="METRES",
        help="the length of a hole over which scored averages are taken (default 3)",
    )
    for command in (demo, sample, fit, check):
        _add_machine(command)
    for command in commands.choices.values():
        command.add_argument(
            "--verbose", action="store_true", help="also print each step and the details"
        )
    return root
