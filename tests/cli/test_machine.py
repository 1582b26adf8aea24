"""Start-up, the cache of compilations, devices and precision."""

import os
import subprocess
import sys

import numpy as np
import pytest

from rfjax._cli import cache
from rfjax._cli.main import main

MODEL = """
correlation = { kernel = "exponential", length = 0.3 }
component = [{ name = "a", mean = 5, std = 2 }]
discretization = { method = "full" }
"""
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
SAMPLE = ["sample", "soil.toml", "--points", "points.npy", "--out", "a.npy"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "soil.toml").write_text(MODEL)
    np.save("points.npy", np.linspace(0, 1, 5))


def process(*arguments, **variables):
    command, options = [sys.executable, *arguments], {"capture_output": True, "text": True}
    return subprocess.run(command, env=os.environ | variables, check=True, **options)


@pytest.mark.parametrize("arguments", ["--help", "--version", "sample --help"])
def test_help_loads_nothing_slow(arguments):
    imports = process("-X", "importtime", "-m", "rfjax", *arguments.split()).stderr
    names = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "argparse" in names and not names & {"jax", "numpy", "scipy"}


def test_sampling_knows_every_kind_in_a_model_file_and_loads_no_inference():
    code = """
import sys, rfjax._cli.sample
from rfjax._model.parameters.declared import Declared, kinds_in_files
known, fits = set(kinds_in_files(Declared)), "rfjax._inference" in sys.modules
import rfjax._core
print(set(kinds_in_files(Declared)) - known, fits)
"""
    assert process("-c", code).stdout.split() == ["set()", "False"]


@pytest.mark.slow
def test_a_second_run_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)  # which this process's JAX has set

    def kept(*flags):
        done = process("-m", "rfjax", *SAMPLE, *flags, RFJAX_CACHE=str(tmp_path / "kept"))
        assert all(line.startswith("rfjax: ") for line in done.stderr.splitlines())
        return sorted(tmp_path.glob("kept/*/*")), np.load("a.npy").tolist()

    nothing, expected = kept("--no-cache")
    files, samples = kept()
    assert files and not nothing and samples == expected
    assert kept() == (files, expected)
    for path in files:
        path.write_bytes(b"cut short")
    assert kept()[1] == expected
    assert all(path.read_bytes() != b"cut short" for path in files if path.name.endswith("-cache"))


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_no_error():
    assert "cache" not in process("-m", "rfjax", *SAMPLE, RFJAX_CACHE="soil.toml/below").stderr
    assert np.load("a.npy").shape == (1, 5, 1)


@pytest.mark.parametrize("shared", ["kept", "kept/*"])
def test_a_cache_that_others_can_write_to_is_not_used(shared, tmp_path, monkeypatch):
    monkeypatch.setenv("RFJAX_CACHE", str(tmp_path / "kept"))
    assert cache._prepared().parent == tmp_path / "kept"
    next(tmp_path.glob(shared)).chmod(0o777)
    with pytest.warns(UserWarning, match="Other users can write"):
        assert cache._prepared() is None


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    (tmp_path / "compiled-a").mkdir()
    for age, name in enumerate("bca"):
        (path := tmp_path / "compiled-a" / f"{name}-cache").write_bytes(bytes(100))
        os.utime(path, (1000 - age, 0))
    cache._prune(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*/*")) == ["b-cache", "c-cache"]
    assert (tmp_path / "soil.toml").exists()


def test_float32_has_the_right_moments():
    assert main([*SAMPLE, *["--precision", "float32", "--device", "cpu", "--count", "4000"]]) == 0
    samples = np.load("a.npy")
    assert np.array_equal(samples, samples.astype("float32"))
    np.testing.assert_allclose(samples.mean(axis=0), 5, atol=4 * 2 / 4000**0.5)
    np.testing.assert_allclose(samples.std(axis=0), 2, atol=4 * 2 / 8000**0.5)


@pytest.mark.parametrize(("name", "cure"), [("cpu:99", "only cpu:0"), ("card", "cpu, gpu or tpu")])
def test_a_device_that_is_not_there_is_refused(name, cure, capsys):
    assert main([*SAMPLE, "--device", name]) == 1
    assert cure in capsys.readouterr().err


@pytest.mark.parametrize(("before", "after"), [({}, "false"), ({PREALLOCATE: "true"}, "true")])
def test_the_program_leaves_room_on_a_gpu_unless_it_is_told_otherwise(before, after, monkeypatch):
    """JAX reads this variable when it first meets a device, which is in `running`."""
    monkeypatch.delenv(PREALLOCATE)
    code = f"""
import os, sys, types
run = lambda *_: print(os.environ["{PREALLOCATE}"], "jax" in sys.modules)
sys.modules["rfjax._cli.running"] = types.SimpleNamespace(run=run)
from rfjax._cli.main import main
main()
"""
    assert process("-c", code, "demo", **before).stdout.split() == [after, "False"]
