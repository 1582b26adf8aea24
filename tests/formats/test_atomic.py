"""Outputs are written whole, refused before the work, and cleared after a killed run."""

import contextlib
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import rfjax as rf
from rfjax._cli.main import main
from rfjax._formats import atomic
from rfjax._formats.atomic import check_writable, replacing

MODEL = """
correlation = { kernel = "exponential", length = 0.3 }
component = [{ name = "a", mean = 5, std = 2 }]
"""
FIT = "fit a.csv --model soil.toml --out"
SAMPLE = "sample soil.toml --points a.csv --count 3 --out"
CHECK = "check soil.toml --points a.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("soil.toml").write_text(MODEL)
    Path("a.csv").write_text("x,a\n0,4\n1,7\n2,5\n")


def test_a_private_file_stays_private_while_it_is_replaced():
    (path := Path("a")).touch(0o600)
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    "command, name",
    [
        (f"{FIT} b.toml", "b.toml"),
        (f"{FIT} b.toml --plot b.png", "b.png"),
        (f"{SAMPLE} b.npy", "b.npy"),
        (f"{SAMPLE} b.npy", "b.npy.json"),
        (f"{SAMPLE} b{{sample}}.csv", "b2.csv"),
        (f"{SAMPLE} b{{sample}}.csv", "b0-9.csv.json"),
        (f"{CHECK} --report b.html", "b.html"),
        ("import a.csv --out b.csv", "b.csv"),
    ],
)
def test_a_read_only_file_is_refused_before_the_work(command, name, capsys):
    Path(name).write_text("kept")
    Path(name).chmod(0o444)
    assert main(command.split()) == 1
    printed = capsys.readouterr()
    assert f"{name}: it is read-only" in printed.err and not printed.out
    assert sorted(os.listdir()) == sorted([name, "a.csv", "soil.toml"])
    assert Path(name).read_text() == "kept"


def test_nor_does_python_replace_it():
    Path("b").touch(0o444)
    with pytest.raises(ValueError, match="read-only"):
        rf.save("b", rf.Exponential(1.0))


@contextlib.contextmanager
def without_privileges():
    """An administrator may write to any folder."""
    os.seteuid((own := os.geteuid()) or 65534)
    try:
        yield
    finally:
        os.seteuid(own)


@pytest.mark.skipif(sys.platform == "win32", reason="these modes are Unix's")
@pytest.mark.parametrize("command", [f"{FIT} @/b.toml", f"{SAMPLE} @/runs/{{sample}}/b.csv"])
def test_a_read_only_folder_is_refused_before_the_work(command, capsys):
    assert main(command.replace("@", "a.csv").split()) == 1  # This also loads all that it needs.
    Path().chmod(0o755)
    with tempfile.TemporaryDirectory() as closed:
        Path(closed).chmod(0o555)
        with without_privileges():
            assert main(command.replace("@", closed).split()) == 1
    printed = capsys.readouterr()
    assert f"no file can be made in the folder {closed}" in printed.err and not printed.out


WRITER = """
import runpy, sys
with runpy.run_path(sys.argv[1])["replacing"](sys.argv[2]) as path:
    path.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("name", ["b.npy", "b", "b.partial.npy"])
def test_the_next_run_clears_what_a_killed_one_left_and_spares_a_living_one(name):
    command = [sys.executable, "-c", WRITER, atomic.__file__, name]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            assert len(left := set(Path().glob(".*"))) == 2
            check_writable(name)
        finally:
            process.kill()
    check_writable("other.npy")
    assert set(Path().glob(".*")) == left
    with replacing(name) as path:
        path.write_text("whole")
    assert sorted(os.listdir()) == ["a.csv", name, "soil.toml"]


def test_a_series_clears_its_own_folders():
    Path("runs/1").mkdir(parents=True)
    Path("runs/1/.b.0123abcd.partial.csv").touch()
    assert main(f"{SAMPLE} runs/{{sample}}/b.csv".split()) == 0
    assert len(list(Path().rglob("b.csv"))) == 3 and not list(Path().rglob(".*"))
