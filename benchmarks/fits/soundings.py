"""The coverage of holes that are left out, after `rfjax fit` with its defaults on real sites.

Usage: python benchmarks/fits/soundings.py DATA [SITE ...]

It prints each site's choices and warnings, and then its rows of the table in docs/fits.md.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

SHOWN = (
    r"^(?:.*(?:measured from|spacing|structures|warning): |Cross-validation"
    r"|\S+ +values +in 50%|all |averages ).*"
)


def commands(data: Path) -> dict[str, tuple[list[str], list[str]]]:
    """For each site the arguments of the import, if it needs one, and those of the fit."""
    gef = [str(path) for path in sorted(data.glob("soundings/*IMBRO.gef"))]
    qc = ["site.csv", "--column", "qc"]
    tiller = ["--coordinates", "x_m,y_m,z_m", "--column", "qc=qc_MPa"]
    return {
        "oysand": ([], [str(data / "cpt_oysand_silt.csv"), "--column", "qc"]),
        "oysand-sand": ([], [str(data / "cpt_oysand_dropouts.csv"), "--column", "qc"]),
        "tiller": ([], [str(data / "cpt_tiller.csv"), *tiller]),
        "halsen": ([], [str(data / "cpt_halsen.csv"), "--column", "qc"]),
        "imbro": (gef, qc),
        "woolwich": (
            [str(data / "soundings/woolwich.ags")],
            ["site.csv", "--column", "spt_n"],
        ),
        "meuse": ([], [str(data / "meuse.csv"), "--column", "zinc"]),
        "jura": (
            [],
            [str(data / "jura_prediction.csv"), "--coordinates", "Xloc,Yloc", "--column", "Cd"],
        ),
        "weather": (
            [],
            [str(data / "weather_pnw.csv"), "--coordinates", "lon,lat", "--column", "temperature"],
        ),
    }


def run(folder: str, *arguments: str) -> str:
    command = [sys.executable, "-m", "rfjax", *arguments]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run(command, cwd=folder, check=True, text=True, **streams).stdout


def main() -> None:
    sites = commands(Path(sys.argv[1]).resolve())
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[2:] or sites:
            imported, fitted = sites[name]
            if imported:
                run(folder, "import", *imported, "--out", "site.csv")
            start = sum(os.times()[2:4])
            printed = run(folder, "fit", *fitted, "--out", "soil.toml", "--verbose")
            print(f"\n{name}: {sum(os.times()[2:4]) - start:.0f} s of processor time")
            print(*re.findall(SHOWN, printed, re.M), sep="\n", flush=True)


if __name__ == "__main__":
    main()
