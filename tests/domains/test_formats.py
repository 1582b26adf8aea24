"""Files of Gmsh and others, against the programs that write and read them."""

import itertools
import random
import sys

import meshio
import netCDF4
import numpy as np
import pytest

import rfjax as rf
from rfjax._domains.elements import ELEMENTS, linear_kind


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


def three_cubes(gmsh, order=1):
    """The first is in two groups, and the last in none."""
    for k in range(3):
        gmsh.model.occ.addBox(k, 0, 0, 1, 1, 1)
    gmsh.model.occ.removeAllDuplicates()
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1, 2], name="soft clay")
    gmsh.model.addPhysicalGroup(3, [1], tag=7)
    gmsh.model.addPhysicalGroup(2, [1], name="side")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)


def save(gmsh, path, **options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    return rf.Mesh.read(path)


@pytest.mark.parametrize(
    "version, binary, everything",
    [x for x in itertools.product([2.2, 4.0, 4.1], [0, 1], [0, 1]) if x[:2] != (4.0, 1)],
)
def test_gmsh(gmsh, tmp_path, version, binary, everything):
    three_cubes(gmsh, order=2)
    options = {"Binary": binary, "SaveAll": everything, "SaveParametric": version > 3}
    mesh = save(gmsh, tmp_path / "a.msh", MshFileVersion=version, **options)
    assert mesh.measure == pytest.approx(2 + everything)
    if version == 2.2 and everything:
        with pytest.raises(ValueError, match="SaveAll"):
            mesh.region("soft clay")
    else:
        measures = {name: mesh.region(name).measure for name in mesh.regions}
        assert measures == pytest.approx({"soft clay": 2, "7": 1})
    gmsh.clear()
    gmsh.open(str(tmp_path / "a.msh"))
    for label, centroid in zip(mesh.labels, mesh.centroids):
        corners = gmsh.model.mesh.getElement(label)[1][:4]
        places = [gmsh.model.mesh.getNode(node)[0] for node in corners]
        np.testing.assert_allclose(centroid, np.mean(places, axis=0))


def test_a_partitioned_gmsh_file(gmsh, tmp_path):
    three_cubes(gmsh)
    gmsh.model.mesh.partition(2)
    assert save(gmsh, tmp_path / "a.msh").region("soft clay").measure == pytest.approx(2)


@pytest.mark.parametrize(
    "name, fields", [("a.bdf", 0), ("a.bdf", 1), ("a.bdf", 2), ("a.inp", 0), ("a.med", 0)]
)
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_other_files_from_gmsh(gmsh, tmp_path, name, fields):
    three_cubes(gmsh, order=2)
    mesh = save(gmsh, tmp_path / name, BdfFieldFormat=fields, SaveAll=name != "a.med")
    first = {"a.bdf": "1", "a.inp": "Volume1", "a.med": "soft clay"}[name]
    assert mesh.region(first).measure == pytest.approx(2 if name == "a.med" else 1, rel=1e-4)
    assert set(mesh.labels) <= set(gmsh.model.mesh.getElements(3)[1][0])


def test_damaged_gmsh_files_are_read_or_refused(gmsh, tmp_path):
    three_cubes(gmsh)
    draw, path = random.Random(0), tmp_path / "a.msh"
    for version, binary in itertools.product([2.2, 4.1], [0, 1]):
        save(gmsh, path, MshFileVersion=version, Binary=binary)
        whole = path.read_bytes()
        for _ in range(150):
            k = draw.randrange(len(whole))
            junk = draw.choice([b"", b"-", b"9999999999", b"\xff", b" "])
            path.write_bytes(whole[:k] + junk + whole[k + draw.choice([1, 1, 30]) :])
            try:
                assert rf.Mesh.read(path).measure > 0
            except ValueError as error:
                assert "Cannot read the mesh" in str(error)


@pytest.mark.parametrize("exodus_order", [True, False])
def test_exodus(tmp_path, exodus_order):
    """Exodus puts a brick's upright edges before its top ones. meshio writes them after."""
    points = ELEMENTS["hexahedron20"].nodes
    order = [*range(12), *range(16, 20), *range(12, 16)] if exodus_order else range(20)
    meshio.Mesh(points, [("hexahedron20", [list(order)])]).write(tmp_path / "a.e")
    with netCDF4.Dataset(tmp_path / "a.e", "a") as file:
        file.createVariable("elem_num_map", "i4", "num_elem")[:] = [42]
    mesh = rf.Mesh.read(tmp_path / "a.e")
    np.testing.assert_array_equal(mesh.points[mesh.cells[0][1][0]], points)
    assert (mesh.measure, mesh.labels.tolist()) == (pytest.approx(1), [42])


@pytest.mark.parametrize(
    "name, module", [("a.med", "h5py"), ("a.xdmf", "h5py"), ("a.e", "netCDF4")]
)
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, name, module):
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(tmp_path / name)
    assert rf.Mesh.read(tmp_path / name).measure == pytest.approx(3**0.5 / 2)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"{module}.*'formats' extra"):
        rf.Mesh.read(tmp_path / name)


def test_material_numbers_are_regions(tmp_path):
    cells, tags = [("line", [[0, 1], [1, 2]])], {"MaterialIDs": [[4, 0]]}
    meshio.Mesh(np.eye(3), cells, cell_data=tags).write(tmp_path / "a.vtu")
    assert rf.Mesh.read(tmp_path / "a.vtu").region("0").labels.tolist() == [1]


@pytest.mark.parametrize("kind", [k for k, x in ELEMENTS.items() if x.dimension == 3])
@pytest.mark.parametrize("side", [1, -1])
def test_vtk_finds_a_positive_volume(tmp_path, kind, side):
    vtk = pytest.importorskip("vtk")
    points = ELEMENTS[kind].nodes * [2, 1, side]
    mesh = rf.Mesh(points, {kind: [range(len(points))]})
    sampler = rf.sampler(rf.RandomField(rf.Exponential(1)), mesh)
    rf.write_samples(tmp_path / "a.vtu", sampler, mesh, 0)
    reader, sizes = vtk.vtkXMLUnstructuredGridReader(), vtk.vtkCellSizeFilter()
    reader.SetFileName(str(tmp_path / "a.vtu"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    expected = {"tetra": 1 / 3, "wedge": 1, "hexahedron": 2}[linear_kind(kind)]
    assert sizes.GetOutput().GetCellData().GetArray("Volume").GetValue(0) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ELEMENTS)
def test_contains(kind):
    element, random = ELEMENTS[kind], np.random.default_rng(0)
    u = random.uniform(-0.3, 1.3, (300, element.dimension))
    parts = np.split(u, np.cumsum(element.simplices)[:-1], axis=1)
    depth = np.min([np.minimum(x.min(axis=1), 1 - x.sum(axis=1)) for x in parts], axis=0)
    nodes = element.nodes + 0.02 * random.normal(size=element.nodes.shape) + 7e6
    mesh, clear = rf.Mesh(nodes, {kind: [range(len(nodes))]}), np.abs(depth) > 0.01
    np.testing.assert_array_equal(mesh.contains(element.shape(u[clear]) @ nodes), depth[clear] > 0)
    assert mesh.contains(nodes).all()


@pytest.mark.parametrize("number", ["2.5", "nan", "1e30"])
def test_a_gmsh_node_number_must_be_whole(tmp_path, number):
    nodes = f"$Nodes\n2\n1 0 0 0\n{number} 1 0 0\n$EndNodes\n"
    elements = "$Elements\n1\n1 1 0 1 2\n$EndElements\n"
    (tmp_path / "a.msh").write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{elements}")
    with pytest.raises(ValueError, match="whole number"):
        rf.Mesh.read(tmp_path / "a.msh")
