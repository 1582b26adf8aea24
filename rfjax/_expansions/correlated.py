"""One expansion per component, joined by correlating their variables.

Equation numbers are those of Papaioannou and Der Kiureghian (2014).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float

from .._domains.base import Domain, Quadrature
from .._domains.nodes import Nodes, as_nodes
from .._fields.field import RandomField
from .._gaussian.kriging.shape_functions import NodalShapes, Shapes
from .._gaussian.latent import Latent
from .._model.kernels.covariance import Covariance, diagonal_of
from .._model.kernels.derived import Component
from .._model.marginals.nataf import Corrected
from .._numerics.eigen.leading_modes import leading_modes, matrix_modes
from .._numerics.eigen.sign_convention import index_probes
from .._numerics.eigen.ties import fix_basis
from .._numerics.linalg.arithmetic import dot, einsum, safe_divide, safe_sqrt
from .._numerics.linalg.operators import Matrix
from .._utils.arrays import ArrayLike
from .._utils.checks import as_choice, as_count
from .._utils.compiling import jit
from .._utils.modules import replace
from .._utils.points import Points
from .._utils.progress import announce
from .decomposition import Options, decompose
from .eole_and_kl import (
    as_latent,
    as_terms,
    assemble,
    checked,
    nystrom_rule,
    with_data,
    without_data,
)
from .expansion import Expansion
from .spectrum import Spectrum

SCHEMES = ("projection", "proportional")


class Stacked(Shapes):
    """Each component's own scalar shape functions."""

    parts: tuple[Shapes, ...]

    def __call__(self, points: Points) -> Float[Array, "P n m"]:
        return jnp.concatenate([part(points) for part in self.parts], axis=1)

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        return Stacked(tuple(part.combine(matrix) for part in self.parts))

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def anchors(self, fractions: Float[Array, " K"]) -> Points:
        return self.parts[0].anchors(fractions)


def correlated(
    field: RandomField,
    nodes: Domain | Quadrature | ArrayLike,
    terms: ArrayLike,
    *,
    scheme: str = "projection",
    cross_terms: int | None = None,
) -> Expansion:
    """Expand each component by itself, and then correlate their variables.

    The variables are whitened, so ξ stays independent.

    Args:
        field: The random field, with or without data.
        nodes: Points `(N, d)`, which give EOLE bases; or a domain, which gives Karhunen-Loève
            bases.
        terms: The terms of each component: one count, or one for each.
        scheme: One of these.

            - "projection" (Cho and others, Eqs. 9-12) holds for any covariance.
            - "proportional" (Vořechovský 2008, Eq. 8) pairs the components' modes one to one, and
              needs a `Separable` kernel. With unlike marginals it is his approximate scheme, whose
              error `F − F′` is `field.covariance(t) − expansion.covariance(t)`.
        cross_terms: For the proportional scheme, the modes of the cross-correlation matrix to keep.
            By default, all. `report.cross_captured` is their share.

    Returns:
        An `Expansion`.

    Raises:
        ValueError: If the terms or the kernel do not suit the scheme.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Separable(rf.Exponential(5.0), 0.5))
        >>> rf.correlated(field, [0.0, 5.0, 10.0], terms=2).terms
        4
    """
    prior = without_data(field)
    n = prior.components
    given = np.asarray(terms, object).tolist() if np.ndim(terms) else [terms] * n
    if len(given) != n:
        raise ValueError(f"terms must be one count or one per component ({n}), got {terms}.")
    counts = [as_count("terms", count) for count in given]
    if isinstance(nodes, Domain | Quadrature):
        weighted = as_nodes(*nystrom_rule(nodes, max(counts), None, None))
    else:
        weighted = as_nodes(nodes)
    as_terms(max(counts), len(weighted))
    as_terms(sum(counts), sum(counts))

    if as_choice("scheme", scheme, SCHEMES) == "proportional":
        if field.kernel.separate() is None and n > 1 or len(set(counts)) > 1:
            raise ValueError(
                "The proportional scheme needs a Separable kernel and the same terms for every "
                "component. Use scheme='projection'."
            )
        cross_terms = n if cross_terms is None else as_count("cross_terms", cross_terms)
        if cross_terms > n:
            raise ValueError(f"cross_terms must be at most the {n} components, got {cross_terms}.")
    elif cross_terms is not None:
        raise ValueError("cross_terms belongs to scheme='proportional'.")

    latent = as_latent(prior, weighted.points)
    announce(f"solving for {sum(counts):,} modes on {len(weighted):,} nodes")
    own = [
        decompose(
            replace(latent, kernel=_autocorrelation(latent.kernel, i)), weighted, count, Options()
        )
        for i, count in enumerate(counts)
    ]
    spectrum, projection = _join(latent, weighted, own, cross_terms)
    return with_data(
        checked(assemble("correlated", prior, latent, spectrum, len(weighted), projection)), field
    )


def _autocorrelation(kernel: Covariance, i: int) -> Covariance:
    """The correlation of component i with itself."""
    if isinstance(kernel, Corrected):
        return Corrected(_autocorrelation(kernel.kernel, i), {(0, 0): kernel.corrections[i, i]})
    parts = kernel.separate()
    return parts[0] if parts else Component(kernel, i)


def _alignment(modes: Array, reference: Array) -> Array:
    """The rotation that pairs similar modes.

    It undoes flipped signs, swaps and rotated tied pairs.
    """
    overlap = dot(modes.T, reference)
    q, r = jnp.linalg.qr(
        jnp.where(jnp.abs(overlap) > 0.1, overlap, 0) + 1e-4 * jnp.eye(len(overlap))
    )
    return q * jnp.where(jnp.diagonal(r) < 0, -1, 1)


@jit
def _join(
    latent: Latent, nodes: Nodes, own: list[Spectrum], cross_terms: int | None
) -> tuple[Spectrum, Shapes]:
    """The joint spectrum and the projection c(t), from each component's `own` spectrum.

    `cross_terms` is None for the projection scheme, and a count for the proportional one.
    """
    n = len(own)
    root_weights = 1 if nodes.weights is None else safe_sqrt(nodes.weights)[:, None]
    # With H a component's shapes at the nodes, its variables are χ = (HᵀWH)⁻¹ HᵀW Z.
    scaled = [root_weights * each.shapes(nodes.points)[:, 0] for each in own]
    grams = [dot(h.T, h) for h in scaled]
    dropped = [jnp.diag(each.values == 0) for each in own]
    factors = [jnp.linalg.cholesky(g + d * g[0, 0]) for g, d in zip(grams, dropped)]
    vectors = [solve_triangular(f, h.T, lower=True).T for f, h in zip(factors, scaled)]
    duals = [root_weights * solve_triangular(f.T, v.T).T for f, v in zip(factors, vectors)]
    weights = block_diag(*duals).reshape(n, len(nodes), -1)
    covariances = NodalShapes(latent.kernel, nodes.points, weights)  # Cov[Z(t), χ]
    actual = einsum("iqa,qib->ab", weights, covariances(nodes.points))  # Eq. 11

    # The covariance that the scheme gives χ.
    model = actual
    kept = len(actual)
    cross_captured = None
    if cross_terms is not None:
        cross = _zero_lag(latent.kernel, nodes.points)
        modes = matrix_modes(cross)
        loadings = dot(cross, modes.whitening)[:, :cross_terms]
        cross_captured = jnp.sum(modes.values[:cross_terms]) / n
        rotations = [_alignment(v, vectors[0]) for v in vectors]
        paired = jnp.vstack(
            [jnp.kron(row[None], rotation) for row, rotation in zip(loadings, rotations)]
        )
        model = dot(paired, paired.T)
        kept = paired.shape[1]

    # Whiten χ by the modes of the covariance that it gives the nodes, so that eigenvalues descend.
    amplitude = block_diag(*(f.T * (each.values > 0)[:, None] for f, each in zip(factors, own)))
    modes = leading_modes(Matrix(dot(amplitude, dot(model, amplitude.T))), kept, "dense")
    values = modes.values[:kept]
    overlaps = dot((modes.whitening * jnp.sqrt(modes.values)).T, index_probes(len(model)))
    whitening = dot(amplitude.T, dot(modes.whitening, fix_basis(modes.values, overlaps)[:, :kept]))
    mixings = jnp.split(dot(model, whitening), np.cumsum([len(each.values) for each in own])[:-1])
    shapes = Stacked(tuple(each.shapes.combine(mixing) for each, mixing in zip(own, mixings)))

    if cross_terms is not None:  # under the true covariance these variables are only nearly white
        gram = dot(whitening.T, dot(actual, whitening)) + jnp.diag(values == 0)
        whitening = solve_triangular(jnp.linalg.cholesky(gram), whitening.T, lower=True).T
    reports = jax.tree.map(lambda *x: jnp.array(x), *(replace(e.report, solver="") for e in own))
    trace = sum(safe_divide(each.values.sum(), each.report.captured) for each in own)
    report = replace(
        own[0].report,
        converged=reports.converged.all() & modes.converged,
        rank=jnp.sum(values > 0, dtype="int32"),
        splits_tie=reports.splits_tie.any(),
        captured=values.sum() / trace,
        negative=reports.negative.mean() - modes.negative / trace,
        cross_captured=cross_captured,
    )
    return Spectrum(values, shapes, report), covariances.combine(whitening)


def _zero_lag(kernel: Covariance, points: Points) -> Float[Array, "n n"]:
    """The cross-correlation at one point, taken where the field has variance."""
    diagonal = diagonal_of(kernel, points)
    return diagonal[diagonal[:, 0, 0].argmax()]
