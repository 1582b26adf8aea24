import itertools

import meshio
import numpy as np
import pytest

import rfjax as rf
from rfjax._domains.elements import ELEMENTS, linear_kind

VOLUMES = {"line": 1, "triangle": 1 / 2, "quad": 1, "tetra": 1 / 6, "wedge": 1 / 2, "hexahedron": 1}


def test_grid_includes_the_ends_and_runs_last_axis_fastest():
    grid = rf.Box([0, 1], [2, 4]).grid([2, 3])
    np.testing.assert_array_equal(grid, list(itertools.product([0, 2], [1, 2.5, 4])))
    assert rf.Box([0], [10]).enlarged(1) == rf.Box([-1], [11])


@pytest.mark.parametrize("rule, error", [("midpoint", 4e-3), ("trapezoid", 8e-3), ("gauss", 1e-13)])
def test_box_rules(rule, error):
    points, weights = rf.Box([0, 1], [1, 3]).quadrature([20, 30], rule)
    exact = (np.e - 1) * 26 / 3
    assert weights @ (np.exp(points[:, 0]) * points[:, 1] ** 2) == pytest.approx(
        exact, abs=error * 2
    )


@pytest.mark.parametrize("kind", ELEMENTS)
def test_every_element_under_an_affine_map(kind):
    element = ELEMENTS[kind]
    d, rng = element.dimension, np.random.default_rng(1)
    matrix = np.eye(d) + 0.3 * rng.random((d, d))
    points = element.nodes @ matrix + 5
    mesh = rf.Mesh(points, {kind: [np.arange(len(points))]})
    assert mesh.measure == pytest.approx(VOLUMES[linear_kind(kind)] * abs(np.linalg.det(matrix)))
    np.testing.assert_allclose(mesh.centroids[0], points[: element.corners].mean(axis=0))
    x, w = mesh.quadrature(3)
    scattered, shares = mesh._scatter(4096)
    np.testing.assert_allclose(shares @ (scattered - 5) ** 2, w @ (x - 5) ** 2, rtol=2e-3)
    assert mesh.quadrature(rule="trapezoid").weights.sum() == pytest.approx(mesh.measure)


def test_a_curved_edge_adds_its_parabolic_segment():
    points = [[0, 0], [1, 0], [0, 1], [0.5, -0.15], [0.5, 0.5], [0, 0.5]]
    assert rf.Mesh(points, {"triangle6": [range(6)]}).measure == pytest.approx(0.5 + 2 / 3 * 0.15)


def test_reading_keeps_order_drops_the_boundary_and_flattens(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]]
    cells = [("line", [[0, 1]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    meshio.write_points_cells(tmp_path / "a.vtu", np.array(points, float), cells)
    mesh = rf.Mesh.read(tmp_path / "a.vtu")
    np.testing.assert_allclose(mesh.centroids, [[0.5, 0.5], [4 / 3, 1 / 3]])
    assert mesh.measure == pytest.approx(1.5)


WEDGE = "0 1 2 3 4 5 01 02 03 12 14 25 34 35 45"
BRICK = "0 1 2 3 4 5 6 7 01 03 04 12 15 23 26 37 45 47 56 67"
# Gmsh's element codes, and the corners that each node lies between in its order.
GMSH = {
    "tetra10": (11, "0 1 2 3 01 12 02 03 23 13"),
    "wedge15": (18, WEDGE),
    "wedge18": (13, WEDGE + " 0134 0235 1245"),
    "hexahedron20": (17, BRICK),
    "hexahedron27": (12, BRICK + " 0123 0145 0347 1256 2367 4567 01234567"),
}


@pytest.mark.parametrize("kind", GMSH)
def test_second_order_solids_in_gmsh_order(tmp_path, kind):
    (code, between), corners = GMSH[kind], ELEMENTS[linear_kind(kind)].nodes
    points = [corners[list(map(int, each))].mean(axis=0) for each in between.split()]
    nodes = "".join(f"{k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(points, 1))
    cell = " ".join(map(str, range(1, len(points) + 1)))
    (tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{nodes}$EndNodes\n"
        f"$Elements\n1\n1 {code} 2 1 1 {cell}\n$EndElements\n"
    )
    mesh = rf.Mesh.read(tmp_path / "a.msh")
    np.testing.assert_allclose(mesh.points[mesh.cells[0][1][0]], ELEMENTS[kind].nodes)


def test_a_shell_and_its_flat_region_stay_in_space():
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 2]]
    mesh = rf.Mesh(points, {"triangle": [[0, 1, 2], [0, 1, 3]]}, {"floor": [0]})
    assert mesh.measure == pytest.approx(1.5)
    np.testing.assert_allclose(mesh.region("floor").centroids, [[1 / 3, 1 / 3, 0]])


@pytest.mark.parametrize(
    "name, cells, dimension, measure",
    [
        ("insulated-4.1", 111, 2, 9 * np.pi),
        ("mixedtriquad", 52, 2, np.pi / 8),
        ("beams", 851, 3, 0.12),
        ("quadratic_sphere_tet", 722, 3, np.pi / 6),
    ],
)
def test_public_meshes(data, name, cells, dimension, measure):
    mesh = rf.Mesh.read(data / "meshes" / f"{name}.msh")
    assert mesh.centroids.shape == (cells, dimension)
    # Straight edges cut the corners off the round 2-D shapes.
    assert mesh.measure == pytest.approx(measure, rel=0.02 if dimension == 2 else 2e-4)


def test_regions_come_from_physical_groups(data):
    mesh = rf.Mesh.read(data / "meshes" / "insulated-4.1.msh")
    assert len(mesh.region("wire").centroids) == 45
    with pytest.raises(ValueError, match="Did you mean 'wire'"):
        mesh.region("wires")


@pytest.mark.parametrize("name", ["a.msh", "a.vtu", "a.inp", "a.unknown"])
@pytest.mark.parametrize(
    "content", [b"", b"not a mesh\n", b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n3"]
)
def test_an_unreadable_mesh_is_a_value_error(tmp_path, name, content, capsys):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"mesh .*{name}"):
        rf.Mesh.read(tmp_path / name)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rf.Box([0, 0], [1]), "one number per axis"),
        (lambda: rf.Box([0], [0]), "below upper"),
        (lambda: rf.Box([0], [np.inf]), "finite"),
        (lambda: rf.Box([0], [1]).grid(2.5), "integer"),
        (lambda: rf.Box([0], [1]).grid([2, 3]), "one per axis"),
        (lambda: rf.Box([0] * 3, [1] * 3).grid(10**5), "GB"),
        (lambda: rf.Box([0], [1]).quadrature(3, "gaus"), "Did you mean 'gauss'"),
        (lambda: rf.Mesh([0, 1], {"line": [[0, 1]]}, {"a": [5]}), "cells from 0 to 0"),
        (lambda: rf.Mesh.read("missing.msh"), "no such file"),
        (lambda: rf.Mesh([[0], [1]], {"line": [[0, 2]]}), "nodes 0 to 1"),
        (lambda: rf.Mesh([[0], [1]], {"line": [[0, 1], [1, 1]]}), r"cells \[1\] have no extent"),
        (lambda: rf.Mesh(np.eye(5, 3), {"pyramid": [range(5)]}), "cell type 'pyramid'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
