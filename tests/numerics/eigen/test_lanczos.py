import jax
import numpy as np
import pytest
from sampler_cases import accelerators_sizes

from rfjax._numerics.eigen.lanczos import block_lanczos
from rfjax._numerics.linalg.operators import Matrix

SIZE, WANTED = 400, 45
K = np.arange(SIZE)
SPECTRA = {
    "decaying": 1 / (1 + K) ** 1.5,
    "flat, which needs restarts": 2 - K / SIZE,
    "identity": np.ones(SIZE),
    "rank 3": 1.0 * (K < 3) * (3 - K),
    "down to round-off": 0.3**K,
    "multiplicity above the block width": np.where(K < 40, 2.0, 1 / (1 + K)),
    "tiny": 1e-30 / (1 + K) ** 1.5,
}
solve = jax.jit(lambda matrix: block_lanczos(Matrix(matrix), WANTED, WANTED))


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_hard_spectra(spectrum, x64):
    check(spectrum, x64)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_hard_spectra_in_an_accelerators_wide_blocks(spectrum, x64):
    """Those need a larger matrix. Each eigenvalue comes twice, so the ties are twice as many."""
    with accelerators_sizes():
        check(np.repeat(spectrum, 2), x64)


def check(spectrum, x64):
    size = len(spectrum)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    matrix, error = rotation * spectrum @ rotation.T, 1e-9 if x64 else 2e-5
    with jax.enable_x64(x64):
        values, vectors, converged, _ = map(np.asarray, solve(matrix))
    assert converged
    np.testing.assert_allclose(values, spectrum[:WANTED], atol=error * spectrum[0])
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(WANTED), atol=error)
    assert np.abs(matrix @ vectors - vectors * values).max() < max(error, 2e-6) * 5 * spectrum[0]
