"""The same work in other libraries, as an expert in each would write it.

Each function prepares a call. They work in JAX's present precision, on a GPU if there is one.
"""

import importlib.util
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .measure import Call


def _tensor(array: Any) -> Any:
    import torch

    torch.set_float32_matmul_precision("highest")  # no TF32
    device = "cuda" if torch.cuda.is_available() else "cpu"
    return torch.tensor(np.asarray(array, jnp.zeros(()).dtype), device=device)


def torch_expansion(basis: Any, means: np.ndarray, stds: np.ndarray, count: int) -> Call:
    """The marginals are folded into the basis, and each component's points lie together."""
    import torch

    points, n, terms = basis.shape
    log_stds = np.sqrt(np.log1p((stds / means) ** 2))
    matrix = _tensor((np.asarray(basis) * log_stds[:, None]).swapaxes(0, 1).reshape(-1, terms))
    shift = _tensor(np.repeat(np.log(means) - log_stds**2 / 2, points))

    def call(seed: int) -> np.ndarray:
        torch.manual_seed(seed)
        xi = torch.randn(count, terms, dtype=matrix.dtype, device=matrix.device)
        fields = (torch.addmm(shift, rows, matrix.T).exp_() for rows in xi.split(1024))
        return torch.cat([x.view(-1, n, points).amax(dim=2) for x in fields]).cpu().numpy()

    return call


def cupy_raster(counts: Sequence[int], periods: Sequence[int], length: float, count: int) -> Call:
    """Circulant embedding with our periods. Each complex transform gives two fields."""
    import cupy
    import cupyx.scipy.fft

    dtype = jnp.zeros(()).dtype
    lags = (cupy.fft.fftfreq(p, (c - 1) / p) for c, p in zip(counts, periods))
    distances = cupy.sqrt(sum(x**2 for x in cupy.meshgrid(*lags, indexing="ij", sparse=True)))
    spectrum = cupy.fft.fftn(cupy.exp(-distances / length)).real.clip(0)
    root = cupy.sqrt(spectrum / spectrum.size).astype(dtype)
    random = cupy.random.RandomState(0, cupy.cuda.curand.CURAND_RNG_PSEUDO_PHILOX4_32_10)

    def two_peaks() -> Any:
        waves = random.standard_normal((*periods, 2), dtype).view(np.result_type(dtype, 1j))[..., 0]
        waves *= root
        fields = cupyx.scipy.fft.fftn(waves, overwrite_x=True).view(dtype)
        # The first axis first, which keeps the reduction wide.
        rest = fields[: counts[0]].max(axis=0).reshape(*periods[1:], 2)
        return cupy.ascontiguousarray(rest[*map(slice, counts[1:])].reshape(-1, 2).T).max(axis=1)

    return lambda _: cupy.concatenate([two_peaks() for _ in range(count // 2)]).get()[:, None]


def has_graphgp_cuda() -> bool:
    return importlib.util.find_spec("graphgp_cuda") is not None and jax.default_backend() == "gpu"


def graphgp_graph(places: np.ndarray, neighbours: int) -> Any:
    import graphgp

    options = {"n0": 24 * neighbours, "k": neighbours, "cuda": has_graphgp_cuda()}
    graph = graphgp.build_graph(jnp.asarray(places), **options)
    return jax.block_until_ready(graph)


def graphgp_fields(places: np.ndarray, neighbours: int, count: int, cuda: bool) -> Call:
    """In JAX all samples share one factorization. Its CUDA kernel makes one for each."""
    import graphgp

    graph = graphgp_graph(places, neighbours)
    bins = graphgp.extras.make_cov_bins(r_min=1e-5, r_max=1e2, n_bins=1000)

    @jax.jit
    def peaks(graph: Any, key: jax.Array) -> jax.Array:
        def field(xi: jax.Array) -> jax.Array:
            return graphgp.generate(graph, (bins, jnp.exp(-bins)), xi, cuda=cuda)

        with jax.default_matmul_precision("highest"):
            return jax.vmap(field)(jax.random.normal(key, (count, len(places)))).max(axis=1)

    return lambda seed: np.asarray(peaks(graph, jax.random.key(seed)))[:, None]


def torch_calibration(
    nodes: np.ndarray, points: np.ndarray, lengths: Any, rho: float, terms: int
) -> Call:
    import torch

    places = _tensor(nodes)
    among, between = (
        torch.cdist(x, places, compute_mode="donot_use_mm_for_euclid_dist")
        for x in (places, _tensor(points))
    )

    def covariance(distances: Any, rates: Any) -> Any:
        first, second = (torch.exp(-distances * rate) for rate in rates)
        cross = rho * torch.exp(-distances * rates.mean())
        return torch.vstack([torch.hstack([first, cross]), torch.hstack([cross, second])])

    def call(number: int) -> np.ndarray:
        own = _tensor(lengths(number)).requires_grad_()
        values, vectors = torch.linalg.eigh(covariance(among, 1 / own))
        basis = covariance(between, 1 / own) @ (vectors[:, -terms:] / values[-terms:].sqrt())
        error = 2 - basis.square().sum() / len(points)
        error.backward()
        return np.append(error.item(), own.grad.cpu())

    return call


def gpytorch_likelihood(points: np.ndarray, values: np.ndarray, noise: float, lengths: Any) -> Call:
    import gpytorch

    x, y = _tensor(points), _tensor(values)
    plain = gpytorch.constraints.Positive(transform=None)
    kernel = gpytorch.kernels.MaternKernel(0.5, ard_num_dims=2, lengthscale_constraint=plain).to(x)

    def call(number: int) -> np.ndarray:
        kernel.zero_grad()
        kernel.lengthscale = _tensor(lengths(number))
        with gpytorch.settings.fast_computations(False, False, False):
            normal = gpytorch.distributions.MultivariateNormal(
                0 * y, kernel(x).add_jitter(noise**2)
            )
            value = normal.log_prob(y)
            value.backward()
        return np.append(value.item(), kernel.raw_lengthscale.grad.cpu())

    return call
