"""A strip foundation on two elastic soil layers, in plane strain (Schöbi and Sudret 2015, 4.1).

The soil is 40 m wide and 5 m deep, with a fixed base and sides on rollers. The footing, 2 m by
0.5 m, is bonded to it. The mesh of nine-node quadrilaterals is stretched vertically in each run
so that element edges follow the interface, which makes the settlement smooth in the inputs.
Units are m and kPa.
"""

import numpy as np
import scipy.linalg
import skfem
from numpy.typing import ArrayLike
from skfem.models.elasticity import lame_parameters

HALF_WIDTH, DEPTH = 20.0, 5.0
FOOTING_MODULUS, FOOTING_POISSON, SOIL_POISSON = 25e6, 0.4, 0.3
THINNEST = 0.01  # what is left of a layer where the interface would leave the soil


def graded(start: float, stop: float, cells: int, power: float) -> np.ndarray:
    """Cell edges that crowd towards `start`."""
    return start + (stop - start) * np.linspace(0, 1, cells + 1) ** power


class Foundation:
    """The model on one mesh. Doubling `refinement` halves every element."""

    def __init__(self, refinement: int = 2) -> None:
        # The stress is singular at the footing's edges, so the elements are smallest there.
        n = refinement
        half = np.union1d(graded(1, 0, 3 * n, 2.5), graded(1, HALF_WIDTH, 8 * n, 3.5))
        soil = np.union1d(graded(0, -1, 3 * n, 2.5), graded(-1, -DEPTH, 2 * n, 1.5))
        self.x = np.union1d(-half, half)
        box = skfem.MeshQuad.init_tensor(self.x, np.union1d(soil, graded(0, 0.5, n, 1)))
        self.mesh = box.remove_elements(lambda p: (p[1] > 0) & (np.abs(p[0]) > 1))
        self.material = np.digitize(self.mesh.p[1, self.mesh.t].mean(axis=0), [-1, 0])

        basis = skfem.Basis(self.mesh, skfem.ElementQuad2())
        x, y = basis.doflocs.round(9)
        free = np.array([(y > -DEPTH) & (np.abs(x) < HALF_WIDTH), y > -DEPTH])
        self.unknowns = int(free.sum())
        # Numbering the unknowns column by column makes the stiffness a narrow band.
        order = np.lexsort((y, x))
        number = np.empty(free.shape, int)
        number[:, order] = np.cumsum(free[:, order].T).reshape(-1, 2).T - 1
        number[~free] = -1
        local = number[:, basis.element_dofs].reshape(18, -1).T
        rows, columns = np.broadcast_arrays(local[:, :, None], local[:, None, :])
        self._lower = (columns >= 0) & (rows >= columns)
        offsets = (rows - columns)[self._lower]
        self._band = offsets.max() + 1
        self._places = columns[self._lower] * self._band + offsets

        top = basis.boundary(lambda p: np.isclose(p[1], 0.5))
        pressure = skfem.LinearForm(lambda v, _: -v).assemble(top)
        self._unit_load = np.zeros(self.unknowns)
        self._unit_load[number[1, free[1]]] = pressure[free[1]]
        # Under the footing's left edge, its middle and its right edge.
        self._gauges = [number[1, np.argmin(np.hypot(x - place, y))] for place in (-1, 0, 1)]

    def fitted_mesh(self, interface: ArrayLike) -> skfem.MeshQuad:
        """The mesh whose line y = −1 has moved to `interface`, the heights at `self.x`."""
        x, y = self.mesh.p
        level = np.clip(np.interp(x, self.x, interface), THINNEST - DEPTH, -THINNEST)
        moved = y + (level + 1) * np.interp(y, [-DEPTH, -1, 0], [0, 1, 0])
        return skfem.MeshQuad(np.array([x, moved]), self.mesh.t)

    def settlement(self, interface: ArrayLike, upper: float, lower: float, load: float) -> float:
        """How far the middle of the footing sinks, in mm, for the layers' moduli and a pressure."""
        return float(self.settlements(interface, upper, lower, load)[1])

    def settlements(
        self, interface: ArrayLike, upper: float, lower: float, load: float
    ) -> np.ndarray:
        """Likewise for its left edge, its middle and its right edge."""
        modulus = np.array([lower, upper, FOOTING_MODULUS])[self.material]
        poisson = np.array([SOIL_POISSON, SOIL_POISSON, FOOTING_POISSON])[self.material]
        mesh = self.fitted_mesh(interface)
        basis = skfem.Basis(mesh, skfem.ElementQuad2(), intorder=4, disable_doflocs=True)
        entries = element_stiffness(basis, *lame_parameters(modulus, poisson))[self._lower]
        band = np.bincount(self._places, entries, self.unknowns * self._band)
        band = band.reshape(self.unknowns, self._band).T
        u = scipy.linalg.solveh_banded(band, self._unit_load, lower=True, overwrite_ab=True)
        return -1000 * load * u[self._gauges]


def element_stiffness(basis: skfem.Basis, lam: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """`∫ λ div u div v + 2μ ε(u):ε(v)` as `(elements, 18, 18)`, the x components first.

    One batched product replaces the 324 passes that a `skfem.BilinearForm` would make.
    """
    gradients = np.array([field.grad for (field,) in basis.basis])
    g = gradients.transpose(2, 1, 0, 3).reshape(-1, 18, gradients.shape[-1])
    pairs = ((g * basis.dx[:, None]) @ g.transpose(0, 2, 1)).reshape(-1, 2, 9, 2, 9)
    shear = pairs.transpose(0, 3, 2, 1, 4).copy()
    for axis in range(2):
        shear[:, axis, :, axis] += pairs[:, 0, :, 0] + pairs[:, 1, :, 1]
    return lam[:, None, None] * pairs.reshape(-1, 18, 18) + mu[:, None, None] * shear.reshape(
        -1, 18, 18
    )
