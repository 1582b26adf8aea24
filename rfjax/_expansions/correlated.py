"""One expansion per component, joined by correlating their variables.

Equation numbers are those of Papaioannou and Der Kiureghian (2014).
"""

from collections.abc import Sequence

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
from .._numerics.eigen.ties import derivative_errors, fix_basis
from .._numerics.linalg.arithmetic import dot, einsum, safe_divide, safe_sqrt
from .._numerics.linalg.operators import Matrix
from .._utils.arrays import ArrayLike
from .._utils.checks import as_choice, as_count
from .._utils.compiling import jit
from .._utils.modules import replace
from .._utils.points import Points
from .._utils.progress import announce
from .decomposition import Options, decompose
from .eole_and_kl import as_terms, assemble, checked, nystrom_rule, with_data, without_data
from .expansion import Expansion, as_latent
from .same_variables import Recipe, nodal_sums, weights_of, whitening, with_variances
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


class Joined(Recipe):
    """For an expansion of each component, whose variables χ are then joined."""

    duals: tuple[Float[Array, "N _"], ...]  # each component's χ, as sums of its nodal values
    sums: Float[Array, "M m"]  # ξ, as sums of all χ
    # For the proportional scheme: how the modes are paired, and the kept sums of the components.
    rotations: list[Float[Array, "k k"]] | None
    cross_sums: Float[Array, "n c"] | None

    def redone(self, latent: Latent, built: Spectrum) -> Spectrum:
        kernel = latent.kernel
        points = self.nodes.points
        own = [
            nodal_sums(_autocorrelation(kernel, i), self.nodes, duals[None]).whitened()[0]
            for i, duals in enumerate(self.duals)
        ]
        covariances, actual = _covariances(kernel, points, [weights_of(each)[0] for each in own])
        model = actual
        if self.rotations is not None and self.cross_sums is not None:
            loadings = dot(_zero_lag(kernel, points), self.cross_sums)
            loadings = dot(loadings, whitening(dot(self.cross_sums.T, loadings)))
            model = _paired(loadings, self.rotations)
            share = jnp.sum(loadings**2) / len(own)
            built = built._replace(report=replace(built.report, cross_captured=share))
        sums = self.sums[:, : len(built.values)]
        mixings = jnp.split(dot(model, _white(sums, model)), _ends(self.duals))
        shapes = Stacked(tuple(each.combine(mixing) for each, mixing in zip(own, mixings)))
        measures = jnp.ones(len(points)) if self.nodes.weights is None else self.nodes.weights
        values = einsum("p,pim->m", measures, shapes(points) ** 2)
        spectrum = with_variances(built, shapes, values, len(own) * measures.sum())
        return spectrum._replace(projection=covariances.combine(_white(sums, actual)))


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
    spectrum, recipe = _join(latent, weighted, own, cross_terms)
    expansion = assemble("correlated", prior, latent, spectrum, len(weighted), recipe)
    return with_data(checked(expansion), field)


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
) -> tuple[Spectrum, Joined]:
    """The joint spectrum, from each component's `own` spectrum.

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
    covariances, actual = _covariances(latent.kernel, nodes.points, duals)

    # The covariance that the scheme gives χ.
    model = actual
    kept = len(actual)
    cross_captured = rotations = cross_sums = None
    if cross_terms is not None:
        cross = _zero_lag(latent.kernel, nodes.points)
        modes = matrix_modes(cross)
        cross_sums = modes.whitening[:, :cross_terms]
        cross_captured = jnp.sum(modes.values[:cross_terms]) / n
        rotations = [_alignment(v, vectors[0]) for v in vectors]
        model = _paired(dot(cross, cross_sums), rotations)
        kept = cross_terms * len(rotations[0])

    # Whiten χ by the modes of the covariance that it gives the nodes, so that eigenvalues descend.
    amplitude = block_diag(*(f.T * (each.values > 0)[:, None] for f, each in zip(factors, own)))
    modes = leading_modes(Matrix(dot(amplitude, dot(model, amplitude.T))), kept, "dense")
    values = modes.values[:kept]
    overlaps = dot((modes.whitening * jnp.sqrt(modes.values)).T, index_probes(len(model)))
    sums = dot(amplitude.T, dot(modes.whitening, fix_basis(modes.values, overlaps)[:, :kept]))
    mixings = jnp.split(dot(model, sums), _ends(duals))
    shapes = Stacked(tuple(each.shapes.combine(mixing) for each, mixing in zip(own, mixings)))

    # Under the true covariance, the proportional scheme's variables are only nearly white.
    projection = covariances.combine(sums if cross_terms is None else _white(sums, actual))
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
        gradient_error=jnp.maximum(reports.gradient_error.max(0), derivative_errors(values, kept)),
    )
    recipe = Joined(nodes, tuple(duals), sums, rotations, cross_sums)
    return Spectrum(values, shapes, report, projection), recipe


def _covariances(
    kernel: Covariance, points: Points, duals: list[Float[Array, "N _"]]
) -> tuple[Shapes, Float[Array, "M M"]]:
    """`Cov[Z(t), χ]`, and the covariance of χ (Eq. 11)."""
    weights = block_diag(*duals).reshape(len(duals), len(points), -1)
    covariances = NodalShapes(kernel, points, weights)
    return covariances, einsum("iqa,qib->ab", weights, covariances(points))


def _paired(loadings: Float[Array, "n c"], rotations: list[Array]) -> Float[Array, "M M"]:
    """The covariance that the proportional scheme gives χ."""
    paired = jnp.vstack([jnp.kron(row[None], each) for row, each in zip(loadings, rotations)])
    return dot(paired, paired.T)


def _white(sums: Float[Array, "M m"], covariance: Float[Array, "M M"]) -> Float[Array, "M m"]:
    """The sums of χ, made independent and standard under this covariance."""
    return dot(sums, whitening(dot(sums.T, dot(covariance, sums))))


def _ends(duals: Sequence[Array]) -> np.ndarray:
    """Where one component's χ end, and the next one's start."""
    return np.cumsum([each.shape[1] for each in duals])[:-1]


def _zero_lag(kernel: Covariance, points: Points) -> Float[Array, "n n"]:
    """The cross-correlation at one point, taken where the field has variance."""
    diagonal = diagonal_of(kernel, points)
    return diagonal[diagonal[:, 0, 0].argmax()]
