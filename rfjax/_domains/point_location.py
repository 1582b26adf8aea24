"""Finding the cell that holds a point, and its shape functions there, also under `jit`."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.linalg.arithmetic import einsum
from .._numerics.linalg.batched import solve
from .._utils.arrays import ArrayLike, to_device, to_indices
from .._utils.points import Points, as_points, coordinates
from .base import tensor_points
from .box import Box
from .elements import ELEMENTS, linear_kind
from .mesh import Mesh
from .nodes import grid_axes

# Each linear element as a union of simplices, by corner.
_SIMPLICES = {
    "line": "01",
    "triangle": "012",
    "quad": "012 023",
    "tetra": "0123",
    "wedge": "0123 1234 2345",
    "hexahedron": "0126 0236 0376 0746 0456 0516",
}


def as_mesh(domain: Mesh | Box | ArrayLike, cells: ArrayLike | None) -> Mesh:
    """A mesh as it is, a box cut into `cells` per axis, or the cells between a grid's points."""
    if isinstance(domain, Box) != (cells is not None):
        raise TypeError(
            "A Box needs cells=, the number of elements per axis; nothing else takes it."
        )
    if isinstance(domain, Mesh):
        return domain
    if isinstance(domain, Box):
        domain = domain.grid([count + 1 for count in domain._counts(cells)])
    axes = grid_axes(coordinates(domain, "domain"))
    if axes is None or len(axes) > 3 or min(map(len, axes)) < 2:
        raise ValueError(
            "This method needs elements in 1 to 3 dimensions: pass a Mesh, a Box with cells=, or "
            "box.grid(counts) made outside jit. For scattered points, use eole."
        )
    kind = ["line", "quad", "hexahedron"][len(axes) - 1]
    counts = [len(axis) for axis in axes]
    first = tensor_points([np.arange(count - 1) for count in counts])
    corners = first[:, None] + ELEMENTS[kind].nodes.astype(int)
    nodes = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), counts)
    return Mesh(tensor_points(axes), {kind: nodes})


class Locator(eqx.Module):
    """A mesh's cells with straight edges. A point outside them goes to a nearby cell."""

    vertices: Points
    corners: Int[Array, "cells k"]  # padded to k = 2^r by repeating the first
    coefficients: Float[Array, "cells k k"]  # multilinear monomials to shape functions
    cell: Int[Array, " simplices"]
    apex: Float[Array, "simplices d"]
    barycentric: Float[Array, "simplices r d"]
    edges: Float[Array, "simplices r d"]
    reference: Float[Array, "simplices r+1 r"]

    def __init__(self, mesh: Mesh) -> None:
        r = mesh._rank
        powers = list(itertools.product((0, 1), repeat=r))
        corners = []
        coefficients = []
        cell = []
        simplices = []
        reference = []
        for (kind, nodes), index in zip(mesh.cells, mesh._by_block(np.arange(len(mesh.centroids)))):
            element = ELEMENTS[linear_kind(kind)]
            k = ELEMENTS[kind].corners
            corners.append(nodes[:, [*range(k), *[0] * (2**r - k)]])
            table = np.zeros((2**r, 2**r))
            table[[powers.index(tuple(p)) for p in element.powers], :k] = element.coefficients
            coefficients.append(np.broadcast_to(table, (len(nodes), *table.shape)))
            for simplex in _SIMPLICES[linear_kind(kind)].split():
                local = list(map(int, simplex))
                cell.append(index)
                simplices.append(nodes[:, local])
                reference.append(np.broadcast_to(element.nodes[local], (len(nodes), r + 1, r)))
        used, renumbered = np.unique(np.concatenate(corners), return_inverse=True)
        self.vertices = as_points(mesh.points[used])
        self.corners = to_indices(renumbered.reshape(-1, 2**r))
        self.coefficients = to_device(np.concatenate(coefficients))
        self.cell = to_indices(np.concatenate(cell))
        self.reference = to_device(np.concatenate(reference))
        tips = mesh.points[np.concatenate(simplices)] - np.asarray(self.vertices.origin, np.float64)
        edges = tips[:, 1:] - tips[:, :1]
        self.apex = to_device(tips[:, 0])
        self.edges = to_device(edges)
        self.barycentric = to_device(np.linalg.pinv(edges).mT)

    @property
    def width(self) -> int:
        return self.edges.size

    def _simplex(self, x: Float[Array, "P d"]) -> Int[Array, " P"]:
        """The simplex whose clamped barycentric coordinates come closest to each point."""
        x = jax.lax.stop_gradient(x)
        _, r, d = self.edges.shape
        lag = [x[:, k, None] - self.apex[:, k] for k in range(d)]
        raw = [sum(lag[k] * self.barycentric[:, a, k] for k in range(d)) for a in range(r)]
        shares = [jnp.maximum(share, 0) for share in (*raw, 1 - sum(raw))]
        near = [
            sum(shares[a] * self.edges[:, a, k] for a in range(r)) / sum(shares) for k in range(d)
        ]
        return jnp.argmin(sum((h - g) ** 2 for h, g in zip(lag, near)), axis=1)

    def locate(self, points: Points) -> Int[Array, " P"]:
        return self.cell[self._simplex(points.relative_to(self.vertices))]

    def interpolate(self, points: Points) -> tuple[Int[Array, "P k"], Float[Array, "P k"]]:
        """Each point's corner nodes, and their shape functions there."""
        x = points.relative_to(self.vertices)
        return jax.vmap(self._interpolate)(x, self._simplex(x))

    def _interpolate(self, x: Array, simplex: Array) -> tuple[Array, Array]:
        """Invert the cell's map by Newton's method."""
        cell = self.cell[simplex]
        reference = self.reference[simplex]
        corners = self.vertices.offsets[self.corners[cell]] - x

        def shape(u: Array) -> Array:
            monomials = jnp.ones(1)
            for coordinate in u:
                monomials = jnp.stack([monomials, monomials * coordinate], axis=1).ravel()
            return einsum("m,mk->k", monomials, self.coefficients[cell])

        def residual(u: Array) -> Array:
            return einsum("rd,k,kd->r", self.barycentric[simplex], shape(u), corners)

        def newton(_: int, u: Array) -> Array:
            # A point far outside has no preimage, so it keeps the values at the cell's margin.
            return jnp.clip(
                u - solve(jax.jacfwd(residual)(u), residual(u)[:, None])[:, 0], -0.25, 1.25
            )

        return self.corners[cell], shape(jax.lax.fori_loop(0, 5, newton, reference.mean(axis=0)))
