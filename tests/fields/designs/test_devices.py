import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, SQUARE, paper_field

import rfjax as rf

COMMAND = [sys.executable, str(Path(__file__).with_name("device_checks.py"))]
CPU = {**os.environ, "JAX_PLATFORMS": "cpu"}


@pytest.mark.slow
def test_four_virtual_devices():
    subprocess.run(COMMAND, check=True, env=CPU, timeout=600)


@pytest.mark.slow
def test_two_processes_each_write_their_own_part(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([*COMMAND, address, rank, tmp_path], env=CPU) for rank in "01"]
    try:
        assert [worker.wait(timeout=600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    field = paper_field(marginals=rf.Lognormal(10, 3))
    expected = rf.eole(field, LINE.grid(20), 6).sample(0, LINE.grid(8), count=12)
    parts = [np.load(tmp_path / f"{start}.npy") for start in (0, 6)]
    np.testing.assert_allclose(np.concatenate(parts), expected, rtol=1e-12)


DATA = (SQUARE.grid(2), [[9, 31], [11, 28], [12, np.nan], [8, 30]], 0.5)
CHAINS = {
    "dense": lambda field: rf.eole(field, SQUARE.grid(5), 6).condition(rf.Observations(*DATA)),
    "krylov": lambda field: rf.eole(field, SQUARE.grid(12)[1:], 6, solver="krylov"),
    "fft": lambda field: rf.eole(field, SQUARE.grid(40), 6),
    "elements": lambda field: rf.shape_function(field, SQUARE.grid(3), 6),
    "correlated": lambda field: rf.correlated(field, SQUARE.grid(5), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("chain", CHAINS)
def test_lowering_for_accelerators(chain, float32):
    def loss(length, key):
        kernel = rf.MultivariateMatern([length, 0.3], 1.2, 0.4)
        marginals = [rf.Gamma(10, 3), rf.Lognormal(30, 6)] if chain == "dense" else None
        expansion = CHAINS[chain](rf.RandomField(kernel, marginals=marginals))
        samples = expansion.sample(
            key, SQUARE.grid(3), count=16, design="latin_hypercube_controlled"
        )
        return samples.mean() + rf.mean_error(expansion, SQUARE).trace()

    program = jax.jit(jax.value_and_grad(loss))
    exported = jax.export.export(program, platforms=["cuda", "tpu"])(
        jnp.array(0.4), jax.random.key(0)
    )
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert products and [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert "callback" not in text and "f64" not in text
