"""Whether a seed gives the last release's samples where the ordering of the points has ties.

Run `python -m benchmarks.released_values`. Round-off breaks those ties, so both sides must run on
one machine, and stored numbers cannot stand for the release.
"""

import importlib

import jax
import numpy as np

import rfjax as rf

from .released import released

GRID = rf.Box([0, 0], [30, 10])
LENGTHS = ((10.0, 1.0), (7.3, 2.1), (3.0, 3.0))
MARGINALS = {
    "Normal": (3, 1),
    "Lognormal": (30, 9),
    "Gamma": (3, 1),
    "Weibull": (3, 1),
    "Beta": (3, 1, 0, 9),
    "TruncatedNormal": (3, 1, 0),
}


def samples(name: str, factor: float) -> list[list[float]]:
    marginal = getattr(rf, name)(*MARGINALS[name])
    kernels = (rf.Exponential(factor * np.array(lengths)) for lengths in LENGTHS)
    fields = (rf.RandomField(kernel, marginals=marginal) for kernel in kernels)
    return [rf.sampler(field, GRID.grid([12, 9])).sample(0).ravel().tolist() for field in fields]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    by_name = importlib.import_module(__spec__.name)  # The release cannot import `__main__`.
    for name in MARGINALS:
        theirs = released(by_name.samples, name)(1.0)
        difference = np.abs(np.subtract(samples(name, 1.0), theirs)).max()
        print(f"{name}: samples differ by {difference:.0e}")
        if difference > 1e-9:
            raise SystemExit("A seed no longer gives the released samples.")


if __name__ == "__main__":
    main()
