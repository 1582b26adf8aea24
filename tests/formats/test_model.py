import equinox as eqx
import numpy as np
import pytest
from helpers import written_back

import rfjax as rf
from rfjax._cli import examples
from rfjax._formats.models.model import read_model

MODEL = examples.MODEL + "\n[discretization]\ntolerance = 0.05\n"
TWO = '[[component]]\nname = "a"\nmean = 1\nstd = 2\n[[component]]\nname = "b"\nmean = 3\nstd = 4\n'
ONE = '[correlation]\nkernel = "exponential"\nlength = 2\n[[component]]\nname = "a"\n'


def read(tmp_path, content):
    (tmp_path / "model.toml").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_model(tmp_path / "model.toml")


def assert_reads_and_writes(tmp_path, text, expected):
    model = read(tmp_path, text)
    again = read(tmp_path, written_back(model, 2))
    for each in (model, again):
        assert eqx.tree_equal(each.field, expected, rtol=1e-14)
    np.testing.assert_array_equal(again.layers[0].noise, model.layers[0].noise)


KERNELS = [
    ('"exponential"\nscale_of_fluctuation = 4', rf.Exponential(2)),
    (
        '"Squared Exponential"\nlength = [2, 1]\nangles = 0.3',
        rf.SquaredExponential([2, 1], angles=0.3),
    ),
    ('"Matérn"\nlength = 2\nnu = 0.8', rf.Matern(2, 0.8)),
    ('"powered_exponential"\nlength = 2\npower = 1.5', rf.PoweredExponential(2, 1.5)),
    ('"cardinal_sine"\nlength = 2', rf.CardinalSine(2)),
    ('"spherical"\nlength = 2', rf.Spherical(2)),
    (
        '"axis_product"\naxis = [{kernel = "spherical", length = 2}, '
        '{kernel = "matern", length = 1, nu = 2}]',
        rf.AxisProduct([rf.Spherical(2), rf.Matern(1, 2)]),
    ),
    (
        '"multivariate_exponential"\nlengths = [2, 3]\nanisotropy = [1, 0.2]',
        rf.MultivariateExponential([2, 3], 0.4, anisotropy=[1, 0.2]),
    ),
    (
        '"multivariate_matern"\nlengths = [2, 3]\nnu = [1, 2]\ncross_nu = 1.6\ncross_lengths = 2.2',
        rf.MultivariateMatern([2, 3], [1, 2], 0.4, cross_nu=1.6, cross_lengths=2.2),
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("text, kernel", KERNELS, ids=[type(k).__name__ for _, k in KERNELS])
def test_every_kernel(tmp_path, text, kernel):
    kernel = rf.Separable(kernel, 0.4) if isinstance(kernel, rf.Kernel) else kernel
    expected = rf.RandomField(kernel, [1, 3], [2, 4], names=["a", "b"])
    assert_reads_and_writes(
        tmp_path, f"[correlation]\ncross = 0.4\nkernel = {text}\n{TWO}", expected
    )


def test_coregionalization(tmp_path):
    structure = '[[correlation.structure]]\nkernel = "spherical"\nlength = {}\n'
    structure += "sill = [[1, 0.5], [0.5, 2]]\n"
    text = (
        '[correlation]\nkernel = "coregionalization"\n' + structure.format(1) + structure.format(5)
    )
    kernel = rf.Coregionalization([rf.Spherical(1), rf.Spherical(5)], [[[1, 0.5], [0.5, 2]]] * 2)
    assert_reads_and_writes(
        tmp_path, text + TWO, rf.RandomField(kernel, [1, 3], [2, 4], names=["a", "b"])
    )


MOMENTS = "mean = 10\nstd = 3\n"
TREND = rf.LinearTrend(10, [0, -1], origin=[0, 5])
COMPONENTS = {
    "weibull": (MOMENTS, {"marginals": rf.Weibull(10, 3)}),
    "gumbel": (MOMENTS + "noise = 0.5", {"marginals": rf.Gumbel(10, 3)}),
    "gamma": (MOMENTS, {"marginals": rf.Gamma(10, 3)}),
    "beta": (MOMENTS + "lower = 1\nupper = 20", {"marginals": rf.Beta(10, 3, 1, 20)}),
    "uniform": ("lower = 1\nupper = 20", {"marginals": rf.Uniform(1, 20)}),
    "truncated normal": (MOMENTS + "lower = 1", {"marginals": rf.TruncatedNormal(10, 3, 1)}),
    "lognormal": (
        MOMENTS + "mean_gradient = [0, -1]\norigin = [0, 5]",
        {"marginals": rf.Lognormal(10, 3), "mean": [TREND]},
    ),
    "normal": (
        "mean = 4\nstd = 10\nstd_gradient = [0, -1]\norigin = [0, 5]",
        {"mean": 4, "std": [TREND]},
    ),
}


@pytest.mark.parametrize("name", COMPONENTS)
def test_every_marginal_and_trend(tmp_path, name):
    text, options = COMPONENTS[name]
    expected = rf.RandomField(rf.Exponential(2), names="a", **options)
    assert_reads_and_writes(tmp_path, f'{ONE}distribution = "{name}"\n{text}', expected)


@pytest.mark.parametrize(
    "content",
    [
        MODEL.encode("utf-8-sig"),
        MODEL.encode("utf-16"),
        ("# Böschung\n" + MODEL).replace("\n", "\r\n").encode("cp1252"),
        MODEL.replace("kernel", "Kernel")
        .replace("lognormal", " LogNormal")
        .replace("[corr", "[CORR"),
    ],
    ids=["mark", "utf-16", "code page", "case"],
)
def test_forms_of_the_file(tmp_path, content):
    assert eqx.tree_equal(read(tmp_path, content).field, read(tmp_path, MODEL).field)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("length =", "lenght =", r"\[correlation\]: unknown key 'lenght'. Did you mean 'length'"),
        ("kernel =", "kernal =", "unknown key 'kernal'. Did you mean 'kernel'"),
        ("std = 6", "sdt = 6", "friction_angle: unknown key 'sdt'. Did you mean 'std'"),
        ("tolerance", "tolerence", "Did you mean 'tolerance'"),
        ("[discretization]", "[discretisation]", "Did you mean 'discretization'"),
        ('"matern"', '"mattern"', "Did you mean 'matern'"),
        ("tolerance = 0.05", "solver = 'dense'", "does not apply to method 'auto'"),
        ("cross = -0.5", "", "'cross' is missing"),
        ("cross = -0.5", "cross = -0.99", "attainable range"),
        ("cross = -0.5", "cross = 0\ngaussian = 'false'", "true or false"),
        ("nu = 1.5", "", "'nu' is missing"),
        ("3.0", "3,0", "line 11.*decimal point"),
        ("3.0", "true", "must be a real number"),
        ("3.0", '"3"', "must be a real number"),
        ("3.0", "-3", "cohesion: The std of Lognormal must be positive"),
        ('"cohesion"', '"X"', "must differ"),
        ("[correlation]", "format = 4\n[correlation]", "Upgrade rfjax"),
    ],
)
def test_faults(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"model.toml: .*{message}"):
        read(tmp_path, MODEL.replace(old, new))


def test_a_layer_is_written_back_with_any_name_and_its_own_options(tmp_path):
    text = (
        '[[layer]]\nregion = "a \\"b\\"\\n[c]"\n'
        'correlation = {kernel = "exponential", length = 2}\n'
        'component = [{name = "su", mean = 30, std = 5}]\n'
        'output = {name = "e", of = "su", factor = 300}\n'
        'fit = {fixed = ["length"]}\n'
    )
    [layer] = read(tmp_path, text).layers
    written = written_back(read(tmp_path, text), 2)
    [again] = read(tmp_path, written).layers
    assert again.region == 'a "b"\n[c]'
    assert (again.outputs, again.fit) == (layer.outputs, layer.fit)
    assert written.index("[layer.correlation]") < written.index("[[layer.component]]")
