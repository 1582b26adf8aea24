"""Models with readings of their response, for `rf.update`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import rfjax as rf

from .problems import lognormal


class Case(NamedTuple):
    model: Callable[..., Any]
    terms: int
    values: np.ndarray
    noise: Any

    def without_gradient(self) -> "Case":
        return self._replace(model=lambda xi: np.asarray(self.model(np.asarray(xi))))

    def update(self, key: int, **options: Any) -> Any:
        return rf.update(key, *self, progress=False, **options)


def _read(model: Callable[..., Any], terms: int, noise: float) -> Case:
    """With the noisy readings of one sample."""
    random = np.random.default_rng([1, 1])  # no small key's stream, whose first sample it would be
    exact = np.asarray(model(random.standard_normal((1, terms))))[0]
    return Case(model, terms, exact + noise * random.standard_normal(len(exact)), noise)


class Linear:
    """Readings of overlapping sums of the variables, and the closed forms that go with them."""

    def __init__(self, terms: int, readings: int = 12, noise: float = 0.05) -> None:
        places = np.linspace(0, 1, terms)
        rows = np.exp(-np.abs(places - np.linspace(0, 1, readings + 1)[:, None]) * readings / 2)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        self.matrix, self.ahead = rows[:-1], rows[-1]  # the last is not read, and may fail
        self.case = _read(jax.jit(lambda xi: self.turn(xi) @ self.matrix.T), terms, noise)
        self.covariance = self.matrix @ self.matrix.T + noise**2 * np.eye(readings)
        self.log_evidence = stats.multivariate_normal.logpdf(self.case.values, cov=self.covariance)

    def turn(self, xi: Any) -> Any:
        """The standard normal variables in which the model is linear."""
        return xi

    def moments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and the stds of `turn(xi) @ rows.T`, given the readings."""
        shared = rows @ self.matrix.T
        gain = np.linalg.solve(self.covariance, shared.T).T
        return gain @ self.case.values, np.sqrt(np.sum(rows**2, 1) - np.sum(gain * shared, 1))

    def limit_state(self, probability: float) -> Callable[..., Any]:
        [mean], [std] = self.moments(self.ahead[None])
        limit = mean + std * stats.norm.isf(probability)
        return jax.jit(lambda xi: limit - self.turn(xi) @ self.ahead)


class Twisted(Linear):
    """Pairs of variables first turn by an angle that grows with their radius.

    That keeps them standard normal, so the closed forms hold for a model that is not linear.
    """

    def turn(self, xi: Any) -> Any:
        first, second = jnp.split(xi, 2, axis=1)
        turned = (first + 1j * second) * jnp.exp(0.05j * (first**2 + second**2))
        return jnp.hstack([turned.real, turned.imag])


def _frequencies(xi: Any) -> Any:
    """Of a shear frame of two storeys, in Hz. The masses are in t and the stiffnesses in kN/m."""
    lower, upper = 29_700 * jnp.exp(0.5 * xi.T + jnp.array([[0.4], [0.0]]))
    trace = (lower + upper) / 16.5 + upper / 16.1
    root = jnp.sqrt(trace**2 - 4 * lower * upper / (16.5 * 16.1))
    return jnp.sqrt(jnp.stack([trace - root, trace + root], axis=1) / 2) / (2 * np.pi)


def frame() -> Case:
    """Two frequencies, which either storey may explain by being the softer one."""
    return Case(jax.jit(_frequencies), 2, np.array([3.13, 9.83]), np.array([0.05, 0.15]))


def upper_is_softer(xi: np.ndarray) -> np.ndarray:
    """Whether each row is at the frame's lesser peak."""
    return xi[:, 0] > xi[:, 1] - 0.5


def quadrature(case: Case, count: int = 1500) -> tuple[np.ndarray, np.ndarray, float]:
    """For two variables: a grid, its weights given the readings, and the log evidence."""
    axis = np.linspace(-7, 7, count)
    xi = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    errors = (np.asarray(case.model(xi)) - case.values) / case.noise
    scale = (axis[1] - axis[0]) ** 2 / np.prod(np.sqrt(2 * np.pi) * case.noise) / (2 * np.pi)
    weights = scale * np.exp(-(np.sum(errors**2, axis=1) + np.sum(xi**2, axis=1)) / 2)
    return xi, weights / weights.sum(), float(np.log(weights.sum()))


def column(readings: int = 10, noise: float = 0.005, terms: int = 1000) -> Case:
    """The settlements at even depths of a lognormal column. That of its top is about 1."""
    depths = (np.arange(terms) + 0.5) / terms
    sampler = rf.sampler(lognormal(rf.Exponential(0.2), 1, 0.3), depths)

    def settlements(xi: Any) -> Any:
        strains = 1 / sampler(xi)[..., 0]
        return jnp.cumsum(strains.reshape(len(xi), readings, -1).sum(axis=2), axis=1) / terms

    return _read(jax.jit(settlements), terms, noise)


def seepage(readings: int = 25, noise: float = 0.005, terms: int = 1000) -> Case:
    """The heads along a confined aquifer, from 1 to 0. Its conductivity varies by 60%."""
    places = (np.arange(terms) + 0.5) / terms
    sampler = rf.sampler(lognormal(rf.Matern(0.1, 1.5), 1, 0.6), places)
    before = places[:, None] < (np.arange(readings) + 0.5) / readings

    def heads(xi: Any) -> Any:
        resistance = 1 / sampler(xi)[..., 0]
        return 1 - resistance @ before / resistance.sum(axis=1, keepdims=True)

    return _read(jax.jit(heads), sampler.terms, noise)


def unknown_length(cells: int = 40, readings: int = 8, noise: float = 0.005) -> Case:
    """The column again, with the logarithm of its correlation length as the first variable."""
    lags = np.subtract.outer(np.arange(cells), np.arange(cells))

    def settlements(xi: Any) -> Any:
        near = jnp.exp(-1 / (cells * 0.2 * jnp.exp(0.8 * xi[0])))
        new = jnp.where(np.arange(cells) > 0, jnp.sqrt(1 - near**2), 1) * xi[1:]
        strains = jnp.exp(0.3 * jnp.tril(near ** np.abs(lags)) @ new)
        return jnp.cumsum(strains.reshape(readings, -1).sum(axis=1)) / cells

    return _read(jax.jit(jax.vmap(settlements)), cells + 1, noise)


def nuts(case: Case, warm_up: int = 300, count: int = 1000) -> Callable[[int], tuple[Any, int]]:
    """BlackJAX's NUTS after its own adaptation: from a seed to the samples and the calls."""
    import blackjax

    def log_density(xi: Any) -> Any:
        errors = (case.model(xi[None])[0] - case.values) / case.noise
        return -(errors @ errors + xi @ xi) / 2

    @jax.jit
    def run(key: Any) -> tuple[Any, Any]:
        first, second = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
        (state, parameters), warming = adaptation.run(first, jnp.zeros(case.terms), warm_up)
        kernel = blackjax.nuts(log_density, **parameters)

        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, info = kernel.step(key, state)
            return state, (state.position, info.num_integration_steps)

        xi, steps = jax.lax.scan(step, state, jax.random.split(second, count))[1]
        return xi, steps.sum() + warming.info.num_integration_steps.sum()

    def sample(seed: int) -> tuple[Any, int]:
        xi, steps = run(jax.random.key(seed))
        return np.asarray(xi), 2 * int(steps)  # a value and a gradient

    return sample
