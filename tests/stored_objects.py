"""Objects that between them hold every class that a file can name.

Running this file writes the fixtures that the present format lacks. A fixture is never written
again: it is what later versions must still open.
"""

from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from scipy import stats

import rfjax as rf
from rfjax._domains.point_location import as_mesh
from rfjax._formats.storage.kinds import FORMAT
from rfjax._gaussian.kriging.drift import Coordinates
from rfjax._gaussian.plan import forcing
from rfjax._samplers.expansion_as_sampler import as_sampler
from rfjax._samplers.outputs import Output, with_outputs

FIXTURES = Path(__file__).parent / "formats" / "fixtures"
POINTS = np.array([[0.2, 0.3], [0.9, 0.5]])
BOX = rf.Box([0, 0], [1, 0.7])


def build():
    nodes, data = BOX.grid(3), rf.Observations(POINTS + 0.05, [[11, np.nan], [9, 28]], [0, 1])
    product = rf.Separable(rf.AxisProduct([rf.Exponential(1), rf.Exponential(2)]), 0.5)
    plain = rf.RandomField(product, mean=rf.LinearTrend([10, 30], [[1, 0], [0, -2]]), std=[3, 6])
    skewed = rf.RandomField(
        rf.MultivariateMatern([1, 0.8], 1.5, -0.3),
        marginals=[rf.Lognormal(10, 3), rf.Weibull(30, 6)],
        names=["cohesion", "φ"],
    )
    parts = [rf.Matern(1, 0.8), rf.Spherical(2), rf.CardinalSine(1), rf.PoweredExponential(1, 1.5)]
    nested = rf.RandomField(
        rf.Coregionalization([*parts, rf.SquaredExponential(1)], [1, 2, 1, 1, 3])
    )
    smooth = rf.RandomField(rf.SquaredExponential(0.5), marginals=rf.Lognormal(10, 10))
    multivariate = rf.RandomField(rf.MultivariateExponential([1, 0.8], 0.4))
    marginals = [
        rf.Normal(1, 2),
        rf.Gumbel(1, 2),
        rf.Gamma(2, 1),
        rf.Beta(0.4, 0.1),
        rf.Uniform(0, 1),
    ]
    marginals += [rf.TruncatedNormal(2, 1, lower=0), stats.expon()]
    xi = np.random.default_rng(0).standard_normal((40, 3))
    inputs = rf.pce.Inputs(load=rf.Gumbel(100, 20), soil=rf.eole(nested, nodes, 2).at(POINTS))
    return {
        "field": skewed.condition(data),
        "marginals": rf.RandomField(
            rf.Separable(rf.Exponential(1), np.eye(7)), marginals=marginals, gaussian_kernel=True
        ),
        "conditioned": rf.eole(skewed, nodes, 3).condition(data, unknown_mean=True),
        "exact": rf.karhunen_loeve(plain, BOX, 3, rule="exact").rescaled(pointwise=True),
        "correlated": rf.correlated(multivariate, nodes, 2),
        "midpoint": rf.midpoint(nested, nodes, 2),
        "neighbourhood": rf.ole(plain, nodes, neighbours=2),
        "inputs": inputs,
        "surrogate": rf.pce.fit(xi, xi[:, 0] * xi[:, 1] + xi[:, 2]),
        "blended": rf.eole(smooth.condition(rf.Observations([[0, 0]], [9])), nodes, 2),
        "steps": rf.RandomField(
            rf.Exponential(1), marginals=lambda u: np.floor(2.5 * np.asarray(u))
        ),
        "composed": rf.eole(
            rf.RandomField(
                rf.Cauchy(1, 1) + rf.Triangular(2).on(0) * rf.CosineExponential(1, 2).on(1)
            ).condition(rf.Observations(nodes[:3], [1, 2, 0]), unknown_mean=Coordinates((1,))),
            nodes,
            2,
        ),
        **with_bounds(),
        "nugget": rf.eole(rf.RandomField(rf.Exponential(1) + rf.Nugget()), POINTS, 2),
        **with_sources(multivariate, nodes),
        **samplers(plain, skewed, smooth, data),
        **posteriors(),
    }


def with_sources(field, nodes):
    """Expansions that remember how they were made."""
    return {
        "source-nodes": rf.eole(field, nodes, 2).rescaled(),
        "source-values": rf.midpoint(field, BOX, cells=[2, 1]).with_field(field),
        "source-averages": rf.spatial_average(field, BOX, cells=[2, 1], order=2).with_field(field),
        "source-warped": rf.eole(
            rf.RandomField(rf.Warped(field.kernel, Coordinates((1,)))), nodes, 2
        ),
        "source-surface": rf.eole(on_a_slope(), nodes, 2),
        "source-joined": rf.correlated(field, nodes, 2).with_field(field),
    }


def on_a_slope():
    ground = rf.Surface([[0, 1], [0.5, 1], [1, 0.8]])
    mean = rf.LinearTrend(10, [0, -2], surface=ground)
    return rf.RandomField(rf.Warped(rf.Exponential([2, 0.3]), ground), mean)


def posteriors():
    data = rf.Observations([[x, 0] for x in range(8)], [31.0, 27, 33, 29, 35, 25, 28, 30])
    soil = rf.RandomField(rf.Exponential(1.0), marginals=rf.Lognormal(30, 3))
    with mock.patch.multiple("rfjax._inference.posterior.inference", KEPT_DRAWS=20, PRIOR_DRAWS=8):
        posterior = rf.posterior(soil, data, priors={"length": rf.Lognormal(1.0, 0.3)})
    truncated = as_sampler(rf.eole(soil, BOX.grid(3), 2), POINTS, None, None)
    outputs = [[Output("su", 0, rf.Lognormal(67, 20)), Output("twice", 0, 2.0)]]
    return {
        "posterior": posterior,
        "sampler-posterior": rf.sampler(posterior, POINTS),
        "sampler-outputs": with_outputs(truncated, outputs),
    }


def with_bounds():
    trends = rf.ExponentialTrend(10, [0, -0.2]), rf.ExponentialTrend(3, [0, 0.3])
    field = rf.RandomField(rf.Exponential(1), *trends, rf.Lognormal(1, 1), gaussian_kernel=True)
    data = rf.Observations(POINTS + 0.05, [11, 9], 0.5, censored=[1, 0], holes=["A", "B"])
    field = field.condition(data)
    return {"censored": field, "censored-sampler": rf.sampler(field, POINTS)}


def samplers(plain, skewed, smooth, data):
    """With forced plans, so that the structures for large sites make small files."""
    cloud, grid = np.random.default_rng(0).random((60, 2)), BOX.grid([5, 4])
    rough = rf.RandomField(rf.Exponential(0.2))
    column = rf.Mesh(range(4), {"line": [[0, 1], [1, 2], [2, 3]]}, {"a": [0, 2], "b": [1]})
    bottom = rf.RandomField(rf.Exponential(5.0), mean=0.4, std=0.1)
    strata = rf.Strata({"top": rough, "middle": rough, "base": rough}, [bottom, 0.1])
    built = {
        "sampler-leading": rf.sampler(skewed.condition(data), cloud[:4], leading=2),
        "sampler-averages": rf.sampler(rough, as_mesh(BOX, [2, 1]), 0.3, averages=True),
        "sampler-stand-in": rf.sampler(
            smooth.condition(rf.Observations([[0, 0]], [9])), grid, 0.05
        ),
        "sampler-layers": rf.sampler({"a": rough, "b": rough}, column, leading=1),
        "strata": strata,
        "sampler-strata": rf.sampler(strata, as_mesh(BOX, [2, 2]), 0.3, averages=True),
        "sampler-per-axis": rf.sampler(plain, grid),
    }
    with forcing(sampling=[16, 24], kriging=[16]):
        readings = rf.Observations(cloud[:5], np.arange(5), 0.1)
        built["sampler-circulant"] = rf.sampler(rough, grid)
        built["sampler-sparse"] = rf.sampler(rough.condition(readings, unknown_mean=True), cloud)
        built["sampler-nugget"] = rf.sampler(rf.RandomField(rough.kernel + rf.Nugget()), cloud)
        nested = rf.RandomField(0.9 * rf.Exponential(0.03) + 0.1 * rf.Exponential(2))
        bumps = rf.RandomField(
            0.95 * rf.SquaredExponential(0.2) + 0.05 * rf.SquaredExponential(9),
            marginals=rf.Lognormal(10, 10),
        )
        built["sampler-sum"] = rf.sampler(nested, np.random.default_rng(0).random((150, 2)))
    datum = rf.Observations([[0, 0]], [9])
    built["sampler-stand-in-by-parts"] = rf.sampler(bumps.condition(datum), cloud, 0.03)
    return built


@eqx.filter_jit
def outcome(obj):
    """Numbers that depend on all of the object."""
    if isinstance(obj, rf.RandomField):
        medians = [marginal.from_normal(0.5) for marginal in obj.marginals]
        if (data := obj.observations) is not None and data._censored is not None:
            # What a bound does to the field has changed, so its value and its side count apart.
            prior = eqx.tree_at(lambda x: x.observations, obj, None)
            obj = prior.condition(rf.Observations(data.points, data.values, data.noise))
            medians.append(data.censored)
        # Of the Gaussian data that stand for its readings, which every release gives alike.
        with mock.patch("rfjax._gaussian.kriging.exact.hidden_blocks", return_value=None):
            return obj.covariance(POINTS), medians
    if isinstance(obj, rf.Strata):
        return [x.covariance(POINTS) for x in obj.layers.values()], obj.bottoms
    if isinstance(obj, rf.Expansion):
        return obj(np.linspace(-1, 1, obj.terms), POINTS), rf.pointwise_error(obj, POINTS)
    if isinstance(obj, rf.Sampler):
        return obj(np.linspace(-1, 1, obj.terms)), obj.report
    return obj(np.array([0.3, -1.0, 2.0]))


def kriged_by_a_new_sampler(posterior):
    """Means and covariances for four parameter sets, which no order of the points can change."""
    sampler = rf.sampler(posterior, POINTS)
    first = sampler._parameter_terms
    xi = np.asarray(rf.draw(0, 4, sampler.terms)) * (np.arange(sampler.terms) < first)
    linear = np.log if posterior.field.marginals else np.asarray
    steps = np.eye(sampler.terms)[first:]
    slopes = linear(sampler(xi[:, None] + steps)) - linear(sampler(xi[:, None]))
    return sampler(xi), np.einsum("smp,smq->spq", slopes[..., 0], slopes[..., 0])


def flat_outcome(obj):
    if isinstance(obj, rf.Posterior):
        parts = (*obj.intervals().values(), *kriged_by_a_new_sampler(obj))
        return np.concatenate([np.ravel(x) for x in parts])
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(outcome(obj))])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (folder := FIXTURES / f"format{FORMAT}").mkdir(exist_ok=True)
    for name, obj in build().items():
        if not (folder / f"{name}.rfjax").exists():
            rf.save(folder / f"{name}.rfjax", obj)
            np.savetxt(folder / f"{name}.txt", flat_outcome(obj))
