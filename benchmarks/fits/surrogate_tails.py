"""How often a surrogate's stated errors cover its variance and a tail probability.

python benchmarks/fits/surrogate_tails.py
"""

import collections
import itertools
import warnings

import jax
import numpy as np

import rfjax as rf

PROBABILITY = 1e-3
SEEDS = 5


def diagonal(xi: np.ndarray) -> np.ndarray:
    return xi.sum(axis=1) / np.sqrt(xi.shape[1])


# The number of variables, and the response.
RESPONSES = {
    "mildly lognormal": (5, lambda xi: np.exp(0.3 * diagonal(xi))),
    "lognormal": (5, lambda xi: np.exp(diagonal(xi))),
    "reciprocal": (3, lambda xi: 1 / np.maximum(1 - 0.2 * diagonal(xi), 0.1)),
    "largest of five": (6, lambda xi: xi[:, 0] + 0.5 * xi[:, 1:].max(axis=1)),
    "rough": (3, lambda xi: diagonal(xi) + 0.2 * np.sin(50 * xi[:, 0])),
    "yielding at 2 stds": (4, lambda xi: diagonal(xi) + 3 * np.maximum(diagonal(xi) - 2, 0)),
}


def main() -> None:
    print("response: fits; std below 0.9, unwarned; probability below half; within two errors")
    for name, (variables, response) in RESPONSES.items():
        truth = response(np.random.default_rng(99).normal(size=(1_000_000, variables)))
        threshold = np.quantile(truth, 1 - PROBABILITY)
        tally: collections.Counter[str] = collections.Counter()
        for runs, seed in itertools.product((50, 200), range(SEEDS)):
            xi = np.random.default_rng(seed).normal(size=(runs, variables))
            with warnings.catch_warnings(record=True, action="always") as caught:
                surrogate = rf.pce.fit(xi, response(xi))
                silent_fit = not caught
                probability, error = surrogate.exceedance(0, threshold)
            narrow = bool(surrogate.std < 0.9 * truth.std())
            low = bool(probability < PROBABILITY / 2)
            tally.update(
                fits=1,
                narrow=narrow,
                silently_narrow=narrow and silent_fit,
                low=low,
                covered=bool(abs(probability - PROBABILITY) <= 2 * error),
            )
        print(f"{name}:", *(int(count) for count in tally.values()), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
