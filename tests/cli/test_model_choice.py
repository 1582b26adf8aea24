"""The model that `rfjax fit` chooses by itself: its surfaces, its structures, and dropouts."""

import re
import types
from pathlib import Path

import numpy as np
import pytest
from helpers import finite_difference
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import rfjax as rf
from rfjax._cli.main import main
from rfjax._cli.spikes import find_spikes
from rfjax._formats.tables.table import read_table
from rfjax._formats.tables.table_cells import Layout
from rfjax._site.starting_model import starting_model
from rfjax._site.trial_fit import TREND_VARIANCE, Profiles, Trial

PLAN = np.array([(x, y) for x in (0.0, 9, 20) for y in (0.0, 11, 20)])
HILLS = np.array([0.0, 2.5, 1, 4, 0.5, 3, 6, 2, 4.5])
FLAT = 0 * HILLS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def site(ground, trend, bedding, seed=0, count=24, offsets=0.0):
    """Holes of 8 m. The three surfaces are given by their levels at the holes."""
    hole = np.repeat(np.arange(len(PLAN)), count)
    depth = np.tile(np.linspace(0.3, 8, count), len(PLAN))
    z = ground[hole] - depth
    places = np.column_stack([PLAN[hole] / 60, (z - bedding[hole]) / 0.7])
    random = np.random.default_rng(seed)
    field = np.linalg.cholesky(np.exp(-cdist(places, places))) @ random.normal(size=len(z))
    logs = 3 + 0.1 * (trend[hole] - z) + 0.2 * field + random.normal(0, 0.03, len(z))
    logs += offsets * random.normal(size=len(PLAN))[hole]
    return table_of(np.column_stack([hole, PLAN[hole], z, depth, np.exp(logs)]))


def table_of(rows):
    np.savetxt("site.csv", rows, "%.6g", ",", header="hole,x,y,z,depth,su", comments="")
    return read_table("site.csv", ["su"], Layout())


def start(table, whole=None, **options):
    model, choices = starting_model({None: table}, ["su"], whole, **options)
    document = model.document
    follows = document["component"][0].get("follows"), document["correlation"].get("follows")
    return follows, document, "\n".join(choices)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("trend, bedding", [(0, 0), (1, 1), (1, 0), (0, 1)])
def test_the_trend_and_the_correlation_each_find_their_surface(trend, bedding, seed):
    follows, document, text = start(site(HILLS, trend * HILLS, bedding * HILLS, seed))
    assert follows == tuple("ground" if x else None for x in (trend, bedding))
    assert "measured from: " in text
    if trend or bedding:
        np.testing.assert_allclose(document["surfaces"]["ground"], np.c_[PLAN, HILLS], atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_dipping_bedding_is_found_under_level_ground(seed):
    table = site(FLAT, FLAT, PLAN @ [0.12, -0.06], seed)
    follows, document, text = start(table)
    assert follows == (None, "bedding")
    points = np.array(document["surfaces"]["bedding"])
    dip = np.linalg.lstsq(np.c_[points[:, :2], np.ones(9)], points[:, 2])[0][:2]
    np.testing.assert_allclose(dip, [0.12, -0.06], atol=0.02)  # half a spacing from hole to hole
    assert "a bedding that dips by" in text
    assert start(table, may_dip=False)[0] == (None, None)


@pytest.mark.parametrize("seed", range(5))
def test_holes_that_share_nothing_get_no_bedding(seed):
    """The best of thousands of dips always lines some of them up."""
    table = site(FLAT, FLAT, 100 * np.arange(9), seed)
    assert start(table)[0] == (None, None)


def test_a_layer_follows_the_boundary_that_its_rows_show():
    top = -HILLS / 2 - 0.5
    whole = site(FLAT, top, top, count=40)
    levels = top[whole.holes.astype(int)]
    follows, document, _ = start(whole.take(whole.points[:, -1] < levels), whole)
    assert follows == ("top", "top")
    np.testing.assert_allclose(np.array(document["surfaces"]["top"])[:, 2], top, atol=0.1)


@pytest.mark.parametrize("offsets, kernel", [(0.0, "exponential"), (0.3, "sum")])
def test_a_second_structure_is_added_only_where_there_is_one(offsets, kernel):
    _, document, text = start(site(FLAT, FLAT, FLAT, count=80, offsets=offsets))
    assert document["correlation"]["kernel"] == kernel
    assert f"structures: {'two' if offsets else 'one'}" in text


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 0, 0, -z, z, 10 + z % 3] for z in range(1, 30)],  # one hole
        [[k, k, k % 4, -1, 1, 10 + k % 3] for k in range(30)],  # one reading in each
        [[k, 0, 0, -z, z, 10 + (z + k) % 3] for k in range(3) for z in range(9)],  # at one place
        [[k, k, 0, -z, z, 10] for k in range(3) for z in range(9)],  # one value
    ],
)
def test_tables_that_offer_no_choice_get_the_plain_model(rows):
    assert start(table_of(rows))[0] == (None, None)


def test_a_trial_scores_each_hole_by_its_density_given_the_others():
    table = site(HILLS, FLAT, FLAT, count=5)
    values, holes = np.log(table.values[:, 0]), table.holes.astype(int)
    trial = Trial(Profiles(table.points, values, holes), heights := table.points[:, -1])
    logs = np.log([0.1, 0.7, 30, 2, 0.4, 5, 9])
    r, s = (cdist(*[table.points / x] * 2) for x in ([30, 30, 2], [5, 5, 9]))
    z = (heights - heights.mean()) / heights.std()
    matrix = 0.1 * np.eye(45) + 0.7 * np.exp(-r) + 0.4 * (1 + 3**0.5 * s) * np.exp(-(3**0.5) * s)
    matrix += TREND_VARIANCE * (1 + np.outer(z, z))

    def density(own):
        return multivariate_normal(cov=matrix[np.ix_(own, own)]).logpdf(values[own])

    expected = [density(holes >= 0) - density(holes != k) for k in range(9)]
    np.testing.assert_allclose(trial.scores(logs) - 2.5 * np.log(2 * np.pi), expected, rtol=1e-7)
    cost = trial._groups(np.arange(45)[None]).cost
    slopes = finite_difference(lambda x: cost(np.asarray(x))[0], logs)
    np.testing.assert_allclose(cost(logs)[1:], slopes, rtol=1e-4)


def test_dropouts_are_named_and_a_hard_bed_or_a_boundary_is_not():
    table = site(FLAT, FLAT, FLAT, count=40)
    values = table.values.copy()
    values[[10, 50, 51, 95]] = [[0.3], [-1.0], [0.0], [0.5]]
    values[130:136] *= 30
    values[180:200] /= 30
    unmoved = types.SimpleNamespace(residuals=np.full((180, 1), 0.5))
    table = table._replace(values=values)
    spikes = find_spikes(table, table.take(np.arange(0, 360, 2)), unmoved)
    assert np.flatnonzero(spikes).tolist() == [10, 50, 51, 95]
    table = table._replace(values=np.random.default_rng(0).normal(1, 1, values.shape))
    assert not find_spikes(table, table.take(np.arange(0, 360, 2)), unmoved).any()


def estimate(printed, name):
    return re.search(rf"^{re.escape(name)} +(\S+) +(\S+)", printed, re.M).groups()


@pytest.mark.slow
def test_under_a_slope_the_strength_follows_the_depth(data, capsys):
    table = data.parent / "faults" / "slope.csv"
    assert main(["fit", str(table), "--column", "su", "--out", "soil.toml"]) == 0
    printed = capsys.readouterr().out
    assert "measured from: the ground" in printed
    length, error = map(float, estimate(printed, "length[z]"))
    assert abs(length - 0.5) < error < 0.5
    samples = rf.read_sampler("soil.toml", [[30, 0, 2.5]], table).sample(0, 4000)
    # Holes 12 m away, which leave the mean and the std in doubt, cannot tell these to under 10%.
    np.testing.assert_allclose(np.quantile(samples, [0.05, 0.5, 0.95]), [11.9, 14, 16.4], rtol=0.1)
    moved = Path("soil.toml").read_text().replace("[42.0, 0.0, 0.0]", "[42.0, 0.0, 1.0]")
    Path("soil.toml").write_text(moved)
    with pytest.raises(ValueError, match="have changed since its posterior"):
        rf.read_field("soil.toml")


@pytest.mark.slow
def test_the_dropouts_of_a_real_cone_are_named_and_kept(data, capsys):
    table = str(data / "cpt_oysand_dropouts.csv")
    assert main(["fit", table, "--column", "qc", "--out", "a.toml", "--no-posterior"]) == 0
    printed, warned = capsys.readouterr()
    assert sorted(re.findall(r"  qc = (\S+)", warned)) == ["-0.3792", "-0.8921", "0.033"]
    assert "Maximum likelihood on 140 values" in printed
    kept, without = map(float, re.search(r"noise from ([\d.]+) to (\d\.\d+)", warned).groups())
    assert kept > 1.5
    assert without == pytest.approx(0.6, abs=0.15)  # its standard error


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_unthinned_soundings_are_covered(data, capsys):
    files = map(str, sorted(data.glob("soundings/*IMBRO.gef")))
    assert main(["import", *files, "--out", "site.csv"]) == 0
    assert main(["fit", "site.csv", "--column", "qc", "--out", "a.toml", "--no-posterior"]) == 0
    printed = capsys.readouterr().out
    assert "6,291 values" in printed
    assert 86 <= int(re.search(r"qc: (\d+)% of the values", printed)[1]) <= 94
