"""What `rfjax fit` prints."""

import re
import tomllib

import numpy as np
import pytest

from rfjax._cli.main import main

START = """
[correlation]
kernel = "exponential"
scale_of_fluctuation = 3
[fit]
fixed = "gradient[x]"
[[component]]
name = "qc"
distribution = "lognormal"
mean = 1
std = 1
mean_gradient = [0, 0]
"""


@pytest.mark.slow
def test_it_prints_what_it_saves_and_points_to_a_spike(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    points = random.random((150, 2)) * 10
    factor = np.linalg.cholesky(np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 2))
    values = (0.5 + 0.1 * points[:, 1]) * np.exp(0.2 * factor @ random.normal(size=150))
    values[41] *= 8
    table = np.c_[points + [570850, 7024065], values]
    np.savetxt("cpt.csv", table, delimiter=",", header="x,y,qc")
    (tmp_path / "start.toml").write_text(START)
    assert main(["fit", "cpt.csv", "--model", "start.toml", "--out", "fit.toml"]) == 0
    printed, saved = capsys.readouterr().out, tomllib.loads((tmp_path / "fit.toml").read_text())

    printed, posterior = printed.split("Posterior from")
    assert "90% interval" in posterior

    def row(name):
        [numbers] = re.findall(rf"^{name}(?: at \[.*\])? +(\S+) +(\S+)", printed, re.M)
        return np.array(numbers, float)

    for key in ("mean", "std"):
        assert row(key)[0] == pytest.approx(saved["component"][0][key], rel=1e-4)
    assert "intercept" not in printed
    assert row("length")[0] == pytest.approx(saved["correlation"]["length"], rel=1e-4)
    np.testing.assert_allclose(row("scale_of_fluctuation"), 2 * row("length"), rtol=0.05)
    record = (tmp_path / "fit.toml").read_text()
    assert re.search(r"Largest residuals, in stds:\n# +\+\d+\.\d  qc in line 43\n", record)
    assert "Largest residuals" not in printed
