"""The coverage of holes that are left out, after `rfjax fit` with its defaults on real sites.

Usage: python benchmarks/fits/soundings.py DATA [SITE ...]
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SECTION = ["--section", "85712,442265,85834,441880"]
# The strata of the IMBRO site and the levels of their bases, as its profiles show them.
STRATA = {"fill": -3.3, "soft": -12.3, "mixed": -18.6, "sand": -25.8}


def write_section(path: Path) -> None:
    """A deck of 101 by 84 cells, with a set for each stratum."""
    along = np.linspace(0, 404, 102)
    levels = np.linspace(-25.8, -0.6, 85)
    n = len(along)
    lines = ["*NODE"]
    lines += [
        f"{j * n + i + 1}, {x}, {z}" for j, z in enumerate(levels) for i, x in enumerate(along)
    ]
    for j, middle in enumerate((levels[1:] + levels[:-1]) / 2):
        name = next(name for name, base in STRATA.items() if middle > base)
        lines.append(f"*ELEMENT, TYPE=CPE4, ELSET={name}")
        lines += [f"{a}, {a}, {a + 1}, {a + n + 1}, {a + n}" for a in range(j * n + 1, j * n + n)]
    path.write_text("\n".join(lines))


def commands(data: Path) -> dict[str, tuple[list[str], list[str]]]:
    """For each site the arguments of the import, if it needs one, and those of the fit."""
    gef = [str(path) for path in sorted(data.glob("soundings/*IMBRO.gef"))]
    qc = ["site.csv", "--column", "qc"]
    tiller = ["--coordinates", "x_m,y_m,z_m", "--column", "qc=qc_MPa"]
    return {
        "oysand": ([], [str(data / "cpt_oysand_silt.csv"), "--column", "qc"]),
        "tiller": ([], [str(data / "cpt_tiller.csv"), *tiller]),
        "halsen": ([], [str(data / "cpt_halsen.csv"), "--column", "qc"]),
        "imbro": (gef, qc),
        "imbro-thinned": ([*gef, "--thin", "0.2"], qc),
        "imbro-layers": ([*gef, "--thin", "0.1"], [*qc, "--mesh", "section.inp", *SECTION]),
        "woolwich": (
            [str(data / "soundings/woolwich.ags")],
            ["site.csv", "--column", "spt_n"],
        ),
    }


def run(folder: str, *arguments: str) -> str:
    command = [sys.executable, "-m", "rfjax", *arguments]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> None:
    sites = commands(Path(sys.argv[1]).resolve())
    with tempfile.TemporaryDirectory() as folder:
        write_section(Path(folder, "section.inp"))
        for name in sys.argv[2:] or sites:
            imported, fitted = sites[name]
            if imported:
                run(folder, "import", *imported, "--out", "site.csv")
            start = time.perf_counter()
            printed = run(folder, "fit", *fitted, "--out", "soil.toml", "--verbose")
            print(f"\n{name}: {time.perf_counter() - start:.0f} s")
            print(*re.findall(r"(?s)Cross-validation.*?hopeful", printed), sep="\n")


if __name__ == "__main__":
    main()
