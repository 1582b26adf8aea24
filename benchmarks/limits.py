"""This machine's rates, and the least time that each family's arithmetic takes at them.

Run `python -m benchmarks.limits`. Each count is that of the method in use, for one member of the
family, so another method may beat it.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

# For each family: the member, and how many of each operation it takes.
COUNTS = {
    # 20,000 systems of order 33, and 1,000 fields with 32 weights at each point
    "site": {
        "small Cholesky": 2e4,
        "exp": 2e4 * 33**2,
        "normal": 2e7,
        "float64 flop": 2 * 32 * 2e7,
    },
    # 1200 × 800: 100 fields with a period of 1440 × 864
    "raster": {"normal": 100 * 1440 * 864, "FFT point": 100 * 1440 * 864},
    # the rotated one: two eigenproblems of order about 600, and 26 products by FFT
    "grid": {"eigh of 600": 2, "FFT point": 26 * 2 * 200**2},
    # three blocks of 2,000², 22 products with 16 columns, and their orthogonalization
    "scattered": {"exp": 3 * 2000**2, "float64 flop": 22 * 32 * 3 * 2000**2 + 4 * 4000 * 352**2},
    # five passes over 30,000² with 128 columns, of which the last is in float64
    "large": {"exp": 3 * 9e8, "float32 flop": 4 * 256 * 9e8, "float64 flop": 256 * 9e8},
    # one pass over 20,000 values: 496 pairs, with 5 derivatives of about 12 flops each
    "large-fit": {"small Cholesky": 2 * 2e4, "exp": 496 * 2e4, "float64 flop": 60 * 496 * 2e4},
    # the README's slope: two factors each of order 2,560 and 1,716, and 500 samples from them
    "first-run": {
        "float64 flop": 2 * sum(n**3 / 3 + 1000 * n**2 for n in (2560, 1716)),
        "exp": 3.8e7,
    },
}


def _best(function: Callable[..., Any], *arguments: Any) -> float:
    times = []
    for _ in range(6):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return min(times)


def seconds_each() -> dict[str, float]:
    random = np.random.default_rng(0)
    matrix = jnp.asarray(random.random((3000, 3000)))
    single = matrix.astype("float32")
    small = jnp.asarray(np.eye(32) + random.random((1000, 1, 1)))
    symmetric = np.cov(random.random((600, 1000)))
    normals = jax.jit(lambda key: jax.random.normal(key, (10**6,)))
    waves = jnp.fft.rfftn(matrix[:1000, :1000])
    return {
        "float64 flop": _best(jnp.matmul, matrix, matrix) / (2 * 3000**3),
        "float32 flop": _best(jnp.matmul, single, single) / (2 * 3000**3),
        "exp": _best(jnp.exp, matrix[:1000, :1000]) / 1e6,
        "normal": _best(normals, jax.random.key(0)) / 1e6,
        "FFT point": _best(jax.jit(jnp.fft.irfftn), waves) / 1e6,
        "small Cholesky": _best(jnp.linalg.cholesky, small) / 1000,
        "eigh of 600": _best(lambda: scipy.linalg.eigh(symmetric, driver="evd")),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    each = seconds_each()
    for name, seconds in each.items():
        print(f"{name}: {1 / seconds:.3g} a second")
    for family, counts in COUNTS.items():
        print(f"{family}: at least {sum(each[name] * x for name, x in counts.items()):.3g} s")


if __name__ == "__main__":
    main()
