"""Posteriors and outputs in model files."""

import csv
import re
import tomllib
from pathlib import Path

import equinox as eqx
import jax
import meshio
import numpy as np
import pytest
from helpers import assert_within_sampling_error

import rfjax as rf
from rfjax._cli.main import main

START = """
[correlation]
kernel = "exponential"
scale_of_fluctuation = [1.0, 1.0]

[[component]]
name = "Cone qc"
mean = 1.0
std = 1.0

[[output]]
name = "su"
of = "Cone qc"
factor = { distribution = "lognormal", mean = 67.0, std = 20.0 }

[fit.priors]
"scale_of_fluctuation[x]" = { distribution = "lognormal", mean = 40.0, std = 20.0 }
"std[Cone qc]" = { distribution = "uniform", lower = 0.05, upper = 2.0 }
"""
HOLES = np.array([(x, z) for x in (0.0, 12, 30) for z in np.arange(0.5, 10)])
POINTS = np.array([[6.0, 2], [20, 5], [50, 5]])
FORMAT_2 = Path(__file__).parents[1] / "formats" / "fixtures" / "model2"
SAMPLE = "sample soil.toml --points points.npy --observations holes.csv --count 4000"


def write_table(path, values):
    np.savetxt(path, np.c_[HOLES, values], "%.6f", ",", header="x,y,Cone qc", comments="")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    truth = rf.RandomField(rf.Exponential([20.0, 1.0]), mean=2, std=0.3)
    write_table(folder / "holes.csv", rf.sampler(truth, HOLES).sample(0)[0])
    (folder / "start.toml").write_text(START)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["fit", "holes.csv", "--model", "start.toml", "--out", "soil.toml"]) == 0
    return folder


@pytest.fixture
def site(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in fitted.iterdir():
        Path(path.name).write_bytes(path.read_bytes())
    np.save("points.npy", POINTS)


def sample(options=""):
    assert main(f"{SAMPLE} --out a.npz {options}".split()) == 0
    return np.load("a.npz")["samples"]


def edit(pattern, new, path="soil.toml"):
    text, count = re.subn(pattern, new, Path(path).read_text(), count=1, flags=re.M | re.S)
    assert count
    Path(path).write_text(text)


@pytest.mark.slow
def test_the_files_posterior_is_that_of_python(site, capsys):
    samples = sample()
    out, err = capsys.readouterr()
    assert "parameters: drawn from their posterior" in out and "warning" not in err
    sampler = rf.read_sampler("soil.toml", POINTS, "holes.csv")
    np.testing.assert_allclose(sampler.sample(0, 4000), samples, rtol=1e-10)

    data = rf.read_observations("holes.csv", ["Cone qc"])
    priors = {"length[x]": rf.Lognormal(20, 10), "std": rf.Uniform(0.05, 2)}
    posterior = rf.posterior(rf.read_field("start.toml"), data, priors=priors, key=1)
    wanted = np.asarray(rf.sampler(posterior, POINTS).sample(1, 4000))
    centre, std = wanted.mean(axis=0), wanted.std(axis=0)
    squares = [((x - centre) / std) ** 2 for x in (samples[..., :1], wanted)]
    assert_within_sampling_error(squares[0] - squares[1], 0, bias=0.05)


@pytest.mark.slow
def test_a_run_in_parts_has_the_same_samples(site):
    np.testing.assert_allclose(sample("--first 3990 --count 10"), sample()[3990:], rtol=1e-10)


@pytest.mark.slow
def test_fixed_parameters_give_the_samples_of_a_file_with_no_posterior(site, capsys):
    fixed = sample("--parameters fixed")
    edit('^parameters = "posterior"', 'parameters = "fixed"')
    np.testing.assert_array_equal(sample(), fixed)
    edit(r"^\[\[posterior\]\].*", "")
    edit('^parameters = "fixed"', "")
    np.testing.assert_array_equal(sample(), fixed)
    out, err = capsys.readouterr()
    assert "taken as known, since the model has no posterior" in out and "warning" not in err


@pytest.fixture(params=["today's", "format 2"])
def fitted_file(request, site):
    """soil.toml and holes.csv, and the samples that the command line gives for them."""
    if request.param == "format 2":
        for name in ("soil.toml", "holes.csv"):
            Path(name).write_bytes((FORMAT_2 / name).read_bytes())
        edit(r"^\[\[output\]\].*?(?=^\[\[posterior)", "")
    else:
        edit(r"^\[\[output\]\].*?(?=^\[fit)", "")
    return rf.read_sampler("soil.toml", POINTS, "holes.csv").sample(0, 50)


def test_the_posterior_goes_where_its_field_goes(fitted_file):
    field = rf.read_field("soil.toml")
    noise = tomllib.loads(Path("soil.toml").read_text())["component"][0].get("noise", 0)
    for given in (0, noise):
        rf.save("field", field.condition(rf.read_observations("holes.csv", field.names, given)))
        samples = rf.sampler(rf.load("field"), POINTS).sample(0, 50)
        np.testing.assert_allclose(samples, fitted_file, rtol=1e-9)


def test_data_keep_a_noise_of_their_own(fitted_file):
    field = rf.read_field("soil.toml")
    data = rf.read_observations("holes.csv", field.names, 0.2)
    assert rf.sampler(field.condition(data), data.points[:1]).sample(0, 50).std() > 0.08


def test_what_cannot_carry_a_posterior_refuses_it(site):
    field = rf.read_field("soil.toml")
    data = rf.read_observations("holes.csv", field.names)
    longer = eqx.tree_at(lambda x: x.kernel.length, field, 2 * field.kernel.length)
    for use in (
        lambda: rf.eole(field, POINTS, 2),
        lambda: rf.krige(field, data, POINTS),
        lambda: rf.choose_method(field, POINTS, terms=2),
        lambda: rf.sampler(longer, POINTS),
    ):
        with pytest.raises(ValueError, match='parameters="fixed"'):
            use()
    rf.eole(rf.read_field("soil.toml", parameters="fixed"), POINTS, 2)
    rf.eole(rf.calibrate(field, data, "length").field, POINTS, 2)


@pytest.mark.parametrize(
    ("pattern", "new"),
    [
        ("^mean =", 'unit = "MPa"\nrelative_noise = 0\nmean ='),
        (r'^distribution = "(\w+)"', lambda found: f'Distribution = "{found[1].title()}"'),
        ('"exponential"', '"Exponential"\ngaussian = false'),
        (r"^\[\[posterior", "[discretization]\ntolerance = 0.03\n[[posterior"),
    ],
    ids=["unit", "distribution", "kernel", "tolerance"],
)
def test_an_edit_that_changes_no_number_keeps_the_posterior(fitted_file, pattern, new):
    edit(pattern, new)
    samples = rf.read_sampler("soil.toml", POINTS, "holes.csv").sample(0, 50)
    np.testing.assert_array_equal(samples, fitted_file)


@pytest.mark.parametrize(
    ("pattern", "new", "message"),
    [
        (r"^mean = \S+", "mean = 2.5", "values have changed.*Run rfjax fit"),
        (r"upper = 2.0", "upper = 3.0", r"\[fit\] has changed.*Run rfjax fit"),
        (r"^\[\[posterior", "[discretization]\nterms = 3\n[[posterior", "An expansion cannot"),
        (r"^\[\[posterior\]\].*", "", "has lost its"),
        (r"^edges = \[-", "edges = [-1", "damaged"),
    ],
)
def test_a_stale_or_damaged_posterior_is_refused(site, capsys, pattern, new, message):
    edit(pattern, new)
    assert main(f"{SAMPLE} --out a.npz".split()) == 1
    assert re.search(f"{message}.*--parameters fixed", capsys.readouterr().err, re.S)
    assert rf.read_field("soil.toml", parameters="fixed").names == ("Cone qc",)


def test_a_file_that_is_cut_in_its_posterior_is_refused(fitted_file):
    lines = Path("soil.toml").read_text().splitlines()
    for end in range(lines.index("[[posterior]]") + 1, len(lines)):
        if any(lines[end:]):
            Path("cut.toml").write_text("\n".join(lines[:end]))
            with pytest.raises(ValueError, match="Run rfjax fit again|not valid TOML"):
                rf.read_field("cut.toml")


def test_the_posterior_takes_few_lines_of_its_file(site):
    text = Path("soil.toml").read_text()
    assert text[text.index("[[posterior]]") :].count("\n") < 30


def test_changed_data_are_told_but_not_their_order(site):
    header, *rows = Path("holes.csv").read_text().splitlines()
    Path("turned.csv").write_text("\n".join([header, *rows[::-1]]))
    rf.read_sampler("soil.toml", POINTS, "turned.csv")
    write_table("holes.csv", np.loadtxt("holes.csv", delimiter=",", skiprows=1)[:, 2] + 0.01)
    with pytest.warns(rf.RandomFieldWarning, match="not those that.*Run rfjax fit again"):
        rf.read_sampler("soil.toml", POINTS, "holes.csv")


def test_no_posterior_and_too_few_values_still_give_a_fit(site, capsys):
    fit = ["fit", "holes.csv", "--model", "start.toml", "--out", "soil.toml"]
    assert main([*fit, "--no-posterior"]) == 0
    assert "[[posterior]]" not in Path("soil.toml").read_text()
    edit(r"^\[fit.priors.*", "", "start.toml")
    Path("holes.csv").write_text("x,y,Cone qc\n0,0,1.5\n0,9,2.5\n")
    assert main([*fit, "--fixed", "length"]) == 0
    assert "There is no posterior" in capsys.readouterr().err
    with pytest.raises(ValueError, match="rfjax fit found no posterior.*--parameters fixed"):
        rf.read_sampler("soil.toml", POINTS)


@pytest.mark.slow
def test_the_file_keeps_the_tables_of_a_mean_that_is_not_normal(site):
    edit(r"\Z", 'mean = { distribution = "uniform", lower = 1.9, upper = 2.4 }', "start.toml")
    assert fit() == 0
    sampler = rf.read_sampler("soil.toml", POINTS)._sampler
    assert sampler._moments.has_shape_for_each_draw
    xi = np.zeros((2, sampler.terms))
    xi[:, 1] = -4, 4
    low, high = sampler(xi)[:, 0, 0]
    assert 1.9 <= low < 2.0 and 2.3 < high <= 2.4


def test_a_bad_prior_is_refused_before_the_fit(site, capsys):
    edit('"std.Cone qc."', '"sdt"', "start.toml")
    assert main(["fit", "holes.csv", "--model", "start.toml", "--out", "new.toml"]) == 1
    err = capsys.readouterr().err
    assert "Did you mean 'std'" in err and "fitting" not in err


LAYERS = """
output = [{ name = "su", of = "qc", factor = { distribution = "lognormal", mean = 67, std = 20 } }]

[[layer]]
region = "clay"
correlation = { kernel = "exponential", length = 1.0 }
component = [{ name = "qc", distribution = "lognormal", mean = 1.0, std = 0.2 }]

[[layer]]
region = "silt"
correlation = { kernel = "exponential", length = 1.0 }
component = [{ name = "qc", distribution = "lognormal", mean = 3.0, std = 0.6 }]

[[layer]]
region = "sand"
correlation = { kernel = "exponential", length = 1.0 }
component = [{ name = "qc", distribution = "lognormal", mean = 9.0, std = 2.0 }]
output = [{ name = "su", of = "qc", factor = 10 }]
"""
DECK = "\n".join(
    [
        "*NODE",
        *(f"{2 * k + i + 1}, {i}, {k}" for k in range(7) for i in (0, 1)),
        *(
            f"*ELEMENT, TYPE=CPE4, ELSET={name}\n"
            f"{k + 1}, {2 * k + 1}, {2 * k + 2}, {2 * k + 4}, {2 * k + 3}"
            for k, name in enumerate(2 * ["clay", "silt", "sand"])
        ),
    ]
)


@pytest.fixture
def layers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("soil.toml").write_text(LAYERS)
    Path("mesh.inp").write_text(DECK + "\n")


def test_a_factor_is_drawn_once_for_each_sample_and_layer(layers):
    sampler = rf.read_sampler("soil.toml", "mesh.inp")
    samples = np.asarray(sampler.sample(0, 4000))
    clay, silt, sand, *again = (samples[..., 1] / samples[..., 0]).T
    np.testing.assert_allclose([clay, silt, sand], again)
    np.testing.assert_allclose(sand, 10)
    assert_within_sampling_error(np.c_[clay, silt], 67)
    assert_within_sampling_error((np.c_[clay, silt] - 67) ** 2, 400)
    assert_within_sampling_error((clay - 67) * (silt - 67), 0)
    assert_within_sampling_error((clay - 67) * (samples[:, 0, 0] - 1), 0)

    # The logarithm of su is the sum of two normal variables.
    result = rf.reliability.form(lambda xi: sampler(xi)[:, 0, 1] - 25, sampler)
    variances = np.log1p(np.array([20 / 67, 0.2]) ** 2)
    wanted = dict(zip(["factor of su", "field"], variances / variances.sum()))
    assert result.shares() == pytest.approx(wanted, abs=1e-3)
    rf.save("sampler", sampler)
    np.testing.assert_array_equal(rf.load("sampler").sample(0, 4000), samples)


def test_outputs_are_in_every_format_and_in_templates(layers):
    Path("cell.txt").write_text("{sample} {su:.17g}\n")
    for out in ("a.npz", "a.npy", "a.csv", "a.vtu", "a.txt --template cell.txt"):
        assert main(f"sample soil.toml --mesh mesh.inp --count 2 --out {out}".split()) == 0
    stored = np.load("a.npz")
    su = stored["samples"][..., 1]
    assert stored["names"].tolist() == ["qc", "su"]
    np.testing.assert_array_equal(np.load("a.npy")[..., 1], su)
    with open("a.csv") as file:
        np.testing.assert_allclose([float(row["su"]) for row in csv.DictReader(file)], su.ravel())
    np.testing.assert_allclose(meshio.read("a.vtu").cell_data["su_1"][0], su[1])
    np.testing.assert_allclose(np.loadtxt("a.txt")[:, 1], su.ravel())


def test_an_expansion_has_outputs_too(tmp_path):
    model = tmp_path / "soil.toml"
    model.write_text(
        'correlation = { kernel = "exponential", length = 90.0 }\n'
        'component = [{ name = "qc", mean = 2, std = 0.1 }]\n'
        'output = [{ name = "su", of = "qc", factor = 60 }]\n'
        'discretization = { method = "eole", terms = 2 }\n'
    )
    samples = rf.read_sampler(model, POINTS).sample(0, 5)
    wanted = rf.eole(rf.read_field(model), POINTS, 2).sample(0, POINTS, 5)
    np.testing.assert_allclose(samples, wanted * np.array([1, 60]))


@pytest.mark.parametrize(
    ("pattern", "new", "message"),
    [
        ('of = "qc"', 'of = "qt"', r"\[\[output\]\] su: Unknown component 'qt'"),
        ('name = "su"', 'name = "QC"', "must differ"),
        ("factor = 10", 'factor = "ten"', "factor"),
        ("^output[^\n]*", "", "all layers need the same outputs"),
        ("std = 20", "sd = 20", "Did you mean 'std'"),
    ],
)
def test_bad_outputs_are_refused(layers, pattern, new, message):
    edit(pattern, new)
    with pytest.raises(ValueError, match=message):
        rf.read_field("soil.toml")


def fit(options=""):
    return main(f"fit holes.csv --model start.toml --out soil.toml {options}".split())


@pytest.mark.slow
def test_a_contradicted_prior_is_told_by_the_fit_and_by_each_sampler(site, capsys):
    edit("lower = 0.05, upper = 2.0", "lower = 0.01, upper = 0.05", "start.toml")
    assert fit() == 0
    assert "warning: The data contradict the prior of std" in capsys.readouterr().err
    with pytest.warns(rf.RandomFieldWarning) as caught:
        rf.read_sampler("soil.toml", POINTS)
    assert any("contradict the prior of std" in str(x.message) for x in caught)


@pytest.mark.slow
def test_a_noise_whose_best_value_is_0_and_fixed_names_reach_the_samples(site, capsys):
    assert fit("--free noise --fixed mean") == 0
    np.save("points.npy", HOLES[:3])
    assert (sample()[..., 0].std(axis=0) > 0.01).all()
    assert "drawn from their posterior, but mean taken as known" in capsys.readouterr().out


@pytest.mark.slow
def test_a_layer_without_data_keeps_its_posterior_or_is_taken_as_known(layers):
    def fit_to(levels, model):
        depths = np.concatenate([level + np.linspace(0.05, 0.95, 10) for level in levels])
        values = np.random.default_rng(0).lognormal(0, 0.3, len(depths))
        table = np.c_[0.5 + 0 * depths, depths, values]
        np.savetxt("holes.csv", table, delimiter=",", header="x,y,qc")
        assert (
            main(f"fit holes.csv --model {model} --mesh mesh.inp --out {len(levels)}.toml".split())
            == 0
        )
        return tomllib.loads(Path(f"{len(levels)}.toml").read_text())["posterior"]

    assert fit_to([0, 1], "soil.toml")[1] == fit_to([0], "2.toml")[1]
    fields = rf.read_field("1.toml")
    assert [fields[name]._posterior is None for name in fields] == [False, False, True]
    edit('region = "silt"', 'region = "peat"', "1.toml")
    with pytest.raises(ValueError, match="'peat'.*has lost its"):
        rf.read_field("1.toml")


@pytest.mark.slow
def test_a_prior_is_not_moved_with_a_trends_origin(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    depths = np.arange(5.0, 20)
    values = (4 * depths - 15) * np.random.default_rng(0).lognormal(0, 0.1, len(depths))
    np.savetxt("holes.csv", np.c_[depths, values], delimiter=",", header="x,su")
    Path("start.toml").write_text(
        'correlation = { kernel = "exponential", length = 1.0 }\n'
        'fit.priors.mean = { distribution = "lognormal", mean = 5, std = 4 }\n'
        '[[component]]\nname = "su"\ndistribution = "lognormal"\n'
        "mean = 5\nstd = 1\nmean_gradient = [1.0]\n"
    )
    assert fit() == 1
    assert "Set origin = [12.0], give the priors for that place" in capsys.readouterr().err


def test_a_factor_that_can_change_its_sign_is_told(layers):
    edit('distribution = "lognormal", mean = 67', "mean = 67")
    with pytest.warns(rf.RandomFieldWarning, match="changes its sign"):
        rf.read_field("soil.toml")


def moments_given_parameters(sampler):
    """The centre and the spread of the field for five draws of the parameters.

    Unlike samples, they do not depend on how a processor breaks the ties in the order of the sites.
    """
    xi = np.array(rf.draw(0, 5, sampler.terms))
    xi[:, -dict(sampler._groups)["field"] :] = 0
    slopes = jax.vmap(jax.jacrev(sampler))(xi)
    return np.array([sampler(xi), np.linalg.norm(slopes, axis=-1)])


@pytest.mark.slow
def test_a_stored_model_file_with_a_posterior_gives_its_samples(monkeypatch):
    """The files are never written again: they are what later versions must still read."""
    # The moments are those under the Gaussian data that stand for its noisy readings.
    monkeypatch.setattr("rfjax._gaussian.kriging.exact.hidden_blocks", lambda *_: None)
    folder = FORMAT_2
    sampler = rf.read_sampler(folder / "soil.toml", [[4, -1.2], [30, -3]], folder / "holes.csv")
    expected = np.loadtxt(folder / "moments.txt").reshape(2, 5, 2, 2)
    np.testing.assert_allclose(moments_given_parameters(sampler), expected, rtol=1e-7)


@pytest.mark.slow
def test_a_column_gets_a_relative_noise_which_reaches_the_samples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points = np.array([(x, z) for x in (0.0, 12, 30) for z in np.arange(0, 10, 0.1)])
    truth = rf.RandomField(rf.Exponential([20.0, 2.0]), marginals=rf.Lognormal(200, 80))
    values = np.array(rf.sampler(truth, points).sample(0)[0, :, 0])
    values *= np.random.default_rng(0).lognormal(0, 0.15, len(points))
    np.savetxt("a.csv", np.c_[points, values], delimiter=",", header="x,y,qc", comments="")
    assert main(["fit", "a.csv", "--column", "qc", "--out", "a.toml"]) == 0
    row = next(x for x in capsys.readouterr().out.splitlines() if x.startswith("relative_noise"))
    estimate, error = map(float, row.split()[1:3])
    assert abs(estimate - 0.15) < 3 * error < 0.05
    field = rf.read_field("a.toml").condition(rf.read_observations("a.csv", "qc"))
    samples = np.log(rf.sampler(field, points[50:51]).sample(0, 200))
    assert 0.05 < samples.std() < 0.15

    values[7] = -1
    np.savetxt("a.csv", np.c_[points, values], delimiter=",", header="x,y,qc", comments="")
    assert main(["fit", "a.csv", "--model", "a.toml", "--out", "b.toml"]) == 1
    assert "Line 9: a reading with a relative noise must be above 0" in capsys.readouterr().err
