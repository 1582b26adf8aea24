"""Work that cannot fit is refused at once, and work that can stays in bounded memory."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import LINE, paper_field

import rfjax as rf
from rfjax._utils import limits

UNDER_A_CAP = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
import numpy as np, rfjax as rf

rng, square = np.random.default_rng(0), rf.Box([0, 0], [1, 1])
field = rf.RandomField(rf.Exponential(0.3))
expansion = rf.eole(field, square.grid(5), 6)
for too_much in (
    lambda: rf.ole(field, rng.random((9000, 2))[:, None].repeat(3, 1).reshape(-1, 2)),
    lambda: rf.eole(field, rng.random((40_000, 2)), 10, solver="dense"),
    lambda: rf.eole(field, square.grid(1400), 2000),
    lambda: expansion.sample(0, square.grid(1000), count=3000),
    lambda: expansion.condition(rf.Observations(rng.random((40_000, 2)), np.zeros(40_000))),
    lambda: field.covariance(square.grid(300)),
    lambda: expansion.covariance(square.grid(300)),
    lambda: field.kernel.matrix(square.grid(300)),
    lambda: rf.discretize(rf.RandomField(rf.Exponential([0.005, 0.0025])), square, 0.01),
):
    try:
        too_much()
    except ValueError as error:
        assert "GB" in str(error) or "above the limit" in str(error), error
    else:
        raise AssertionError("not refused")

data = rf.Observations(rng.random((100, 2)), rng.standard_normal(100))
assert np.isfinite(rf.krige(field, data, square.grid(1000))[1]).all()
assert np.isfinite(expansion.condition(data).sample(0, square.grid(1000), count=2)).all()
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap and the peak are Linux's")
def test_under_a_memory_cap():
    env = {**os.environ, "JAX_PLATFORMS": "cpu", "MALLOC_ARENA_MAX": "2"}
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True, env=env
    )
    assert done.returncode == 0, done.stderr
    # The covariances between the data and the million points would alone take 400 MB, and their
    # whitened copy as much again.
    assert int(done.stdout) * 1024 < 900e6


def test_limits_on_nodes_terms_and_files(tmp_path):
    with pytest.raises(ValueError, match="limit of 2,000,000"):
        rf.eole(paper_field(), np.arange(2_000_001), 5)
    with pytest.raises(ValueError, match="limit of 10,000"):
        rf.karhunen_loeve(paper_field(), LINE, 10_001)
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    for read in (rf.Mesh.read, rf.read_field, lambda path: rf.read_observations(path, "a")):
        with pytest.raises(ValueError, match="limit of 2 GiB"):
            read(tmp_path / "huge")


@pytest.mark.parametrize(
    ("line", "tree", "name"),
    [("0::/job/step", "", "memory.max"), ("4:memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_an_outer_control_group_is_seen(line, tree, name, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"7:cpu:/other\n{line}\n")
    (step := tmp_path / "sys/fs/cgroup" / tree / "job/step").mkdir(parents=True)
    (step / name).write_text("max\n")
    (step.parent / name).write_text("2000000000\n")
    assert list(limits._group_limits(tmp_path)) == [2 * 10**9]
