"""What rfjax needs of other packages, and what it does not."""

import importlib.metadata
import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
ONLY_THE_CORE = """
import sys
for_files = "chardet platformdirs tomlkit meshio rich openpyxl"
for name in f"{for_files} blackjax matplotlib sklearn optax pandas".split():
    sys.modules[name] = None  # so that importing it fails
"""


def run(code, *arguments, **options):
    command = [sys.executable, "-c", ONLY_THE_CORE + code, *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)


def test_the_core_needs_only_jax_equinox_numpy_and_scipy(tmp_path):
    code = """
import rfjax as rf
for name in rf.__all__:
    getattr(rf, name)
rf.save(sys.argv[1], rf.eole(rf.RandomField(rf.Exponential(5.0)), [0.0, 5.0, 10.0], terms=2))
print(rf.load(sys.argv[1]).at([1.0]).map(lambda fields: fields[:, 0, 0], 0, 3).shape)
"""
    done = run(code, tmp_path / "saved")
    assert done.stdout.strip() == "(3,)", done.stderr


@pytest.mark.slow
def test_so_do_the_tests_of_a_device():
    options = ["-m", "device", "--collect-only", "-q"]
    options += ["-p", "no:platformdirs", "--assert=plain"]  # or pytest would import its plugin
    done = run(f"import pytest; sys.exit(pytest.main({options}))")
    assert not done.returncode and "test_samplers[device float32-sparse]" in done.stdout


@pytest.mark.slow
def test_the_benchmark_of_devices_goes_on_after_a_failure(tmp_path):
    """This limit of memory refuses the basis of the first workload."""
    command = [sys.executable, "-m", "benchmarks.devices", "--small", "--out", tmp_path / "a.json"]
    environment = os.environ | {"RFJAX_MEMORY_GB": "0.01"}
    command += ["--only", "expansion", "likelihood"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    rows = json.loads((tmp_path / "a.json").read_text())["rows"]
    assert done.returncode and "FAILED" in done.stdout
    assert "TooLarge" in rows[1]["failures"][0]
    assert rows[-1]["seconds"] > 0 and not rows[-1]["failures"]


def test_the_jaxlib_that_compiles_sums_wrongly_is_excluded():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [allowed] = [x.specifier for x in map(Requirement, listed) if x.name == "jaxlib"]
    assert "0.10.2" not in allowed and importlib.metadata.version("jaxlib") in allowed


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_this_jaxlib_compiles_them_rightly(float32):
    rows = np.random.default_rng(0).random((32_769, 3), np.float32)
    squares = jax.jit(jax.vmap(lambda row: jnp.sum((jnp.eye(3) @ row) ** 2)))
    with jax.default_device("cpu"):
        np.testing.assert_allclose(squares(rows), np.sum(rows**2, axis=1), rtol=1e-6)
