"""Chains of the No-U-Turn sampler (Hoffman and Gelman 2014), where importance sampling fails."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._numerics.linalg.arithmetic import dot
from ..._utils.arrays import to_device
from ..._utils.compiling import jit
from .density import Density, log_density
from .importance_sampling import Sample

CHAINS = 4  # the usual number for R-hat
WARM_UP = 300  # steps of each chain; few, since the coordinates are already whitened
STEPS = 600
MAX_DOUBLINGS = 7  # of a trajectory, which bounds the work of a step
LARGEST_R_HAT = 1.05  # 1 means that the chains agree
LEAST_EFFECTIVE = 100  # 25 for each chain, below which R-hat cannot be trusted


def run_chains(
    density: Density, pilot: Sample, random: np.random.Generator, report: Callable[[float], None]
) -> Sample:
    """Run the chains.

    `pilot` gives their starts, and coordinates in which the posterior is white.
    """
    import blackjax  # slow to import, and seldom needed

    # The draws' unweighted covariance keeps the factor regular if one draw has all the weight.
    proposed = np.atleast_2d(np.cov(pilot.x.T))
    factor = np.linalg.cholesky(0.8 * pilot.covariance + 0.2 * proposed)
    starts = np.linalg.solve(factor, (pilot.resampled(CHAINS, random) - pilot.mean).T).T
    arguments = density.prior, density.parameters, density.cost
    chains = []
    for start in starts:
        key = jax.random.key(random.integers(2**31))
        steps = _chain(key, to_device(start), to_device(pilot.mean), to_device(factor), arguments)
        chains.append(pilot.mean + np.asarray(steps, np.float64) @ factor.T)
        report(len(chains))

    halves = to_device(np.reshape(chains, (2 * CHAINS, STEPS // 2, -1)))
    r_hat = float(np.max(blackjax.diagnostics.potential_scale_reduction(halves)))
    effective = float(np.min(blackjax.diagnostics.effective_sample_size(halves)))
    fault = None
    if not r_hat <= LARGEST_R_HAT:
        fault = f"its chains disagree (R-hat is {r_hat:.2f}), so it may have several peaks"
    elif not effective >= LEAST_EFFECTIVE:
        fault = f"its draws are worth only {effective:.0f} independent ones"
    x = np.concatenate(chains)
    method = f"{CHAINS} chains of the No-U-Turn sampler"
    return Sample(
        x, np.full(len(x), 1 / len(x)), min(np.nan_to_num(effective), len(x)), method, fault
    )


@jit
def _chain(key: Array, start: Array, centre: Array, factor: Array, arguments: Any) -> Array:
    import blackjax

    def target(u: Array) -> Array:
        prior, parameters, cost = arguments
        return log_density(prior, parameters, cost, centre + dot(factor, u))

    warm_key, key = jax.random.split(key)
    with jax.default_matmul_precision("highest"):  # BlackJAX takes no precision argument
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, target, target_acceptance_rate=0.9, max_num_doublings=MAX_DOUBLINGS
        )
        (state, tuned), _ = adaptation.run(warm_key, start, WARM_UP)
        kernel = blackjax.nuts(target, **tuned)

        def step(state: Any, key: Array) -> tuple[Any, Array]:
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, STEPS))[1]
