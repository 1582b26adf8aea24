"""Files of Gmsh and others, against the programs that write and read them."""

import itertools
import random
import signal
import sys

import h5py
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
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as Python had it before Gmsh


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


def blocks_of_all_shapes(gmsh, order, incomplete):
    """Bricks and wedges, extruded from a skewed plate, and tetrahedra beside them."""
    geo = gmsh.model.geo
    plates = []
    for shift in (0, 5, 10):
        places = [(0, 0), (2, 0), (2.3, 1.2), (0, 1)]
        corners = [geo.addPoint(x + shift, y, 0, 0.7) for x, y in places]
        lines = [geo.addLine(a, b) for a, b in itertools.pairwise([*corners, corners[0]])]
        plates.append((2, geo.addPlaneSurface([geo.addCurveLoop(lines)])))
    geo.mesh.setRecombine(*plates[0])
    geo.extrude(plates[:2], 0.1, 0, 1, [1], recombine=True)
    geo.extrude(plates[2:], 0, 0, 1)
    geo.synchronize()
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)


@pytest.mark.parametrize("order, incomplete", [(1, 0), (2, 1), (2, 0)])
@pytest.mark.parametrize("name", ["a.msh", "a.bdf", "a.inp", "a.med", "a.vtk"])
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_each_cell_has_the_volume_and_the_number_that_gmsh_gives_it(
    gmsh, tmp_path, name, order, incomplete
):
    blocks_of_all_shapes(gmsh, order, incomplete)
    if (order, incomplete) == (2, 0) and name in ("a.bdf", "a.inp"):  # These have no such elements.
        with pytest.raises(ValueError, match="nodes"):
            save(gmsh, tmp_path / name)
        return
    mesh = save(gmsh, tmp_path / name, BdfFieldFormat=2)
    tags = np.concatenate(gmsh.model.mesh.getElements(3)[1])
    assert {linear_kind(kind) for kind, _ in mesh.cells} == {"tetra", "wedge", "hexahedron"}
    volumes = gmsh.model.mesh.getElementQualities(
        tags if name == "a.vtk" else mesh.labels, "volume"
    )
    assert len(volumes) == len(tags)
    # The file's order is kept, and a .vtk has no numbers.
    arranged = np.sort if name == "a.vtk" else np.asarray
    np.testing.assert_allclose(arranged(mesh.cell_measures), arranged(volumes), rtol=1e-5)


def test_a_med_group_with_accents(gmsh, tmp_path):
    three_cubes(gmsh)
    gmsh.model.addPhysicalGroup(3, [3], name="argile altérée")
    assert save(gmsh, tmp_path / "a.med").region("argile altérée").measure == pytest.approx(1)


def test_med_2_has_no_steps_and_one_string_of_names(tmp_path):
    with h5py.File(path := tmp_path / "a.med", "w") as file:
        mesh = file.create_group("ENS_MAA/slope")
        mesh.attrs["DIM"] = 2
        mesh.create_dataset("NOE/COO", data=[0.0, 2, 2, 0, 0, 0, 1, 3]).attrs["NBR"] = 4
        mesh.create_dataset("MAI/TR3/NOD", data=[1, 1, 2, 3, 3, 4]).attrs["NBR"] = 2
        mesh["MAI/TR3/FAM"] = [0, -1]
        mesh["FAS/ELEME/upper/GRO/NOM"] = np.frombuffer(f"{'clay':80}{'top':80}\0".encode(), "i1")
        mesh["FAS/ELEME/upper"].attrs["NUM"] = -1
    mesh = rf.Mesh.read(path)
    assert mesh.cell_measures.tolist() == pytest.approx([1, 3])
    assert {name: i.tolist() for name, i in mesh.regions.items()} == {"clay": [1], "top": [1]}


def test_gmsh_sections_that_come_twice(tmp_path):
    nodes = "$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 3 0 0\n$EndNodes\n"
    elements = "".join(f"$Elements\n1\n{k + 4} 1 1 7 {k} {k + 1}\n$EndElements\n" for k in (1, 2))
    (path := tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{elements}"
    )
    assert rf.Mesh.read(path).region("7").labels.tolist() == [5, 6]
    path.write_text(path.read_text().replace("$EndElements\n$Elements\n1\n", ""))
    with pytest.raises(ValueError, match="more numbers than it says"):
        rf.Mesh.read(path)


@pytest.mark.parametrize(
    "name, mode, compressor",
    [("a.vtu", 0, 0), ("a.vtu", 1, 0), ("a.vtu", 2, 0), ("a.vtu", 2, 1), ("a.vtk", 0, 0)],
)
def test_files_of_vtk(tmp_path, name, mode, compressor):
    vtk = pytest.importorskip("vtk")

    def write(cell_type, pieces=1):
        source = vtk.vtkCellTypeSource()
        source.SetCellType(cell_type)
        source.SetBlocksDimensions(2, 1, 1)
        writer = (
            vtk.vtkXMLUnstructuredGridWriter()
            if name == "a.vtu"
            else vtk.vtkUnstructuredGridWriter()
        )
        writer.SetInputConnection(source.GetOutputPort())
        writer.SetFileName(str(tmp_path / name))
        if name == "a.vtu":
            writer.SetDataMode(mode)
            writer.SetCompressorType(compressor)
            writer.SetNumberOfPieces(pieces)
        writer.Write()
        return source.GetOutput().GetNumberOfCells()

    for cell_type in (3, 5, 9, 10, 12, 13, 21, 22, 23, 24, 25, 26):
        count = write(cell_type)
        mesh = rf.Mesh.read(tmp_path / name)
        assert (len(mesh.labels), mesh.measure) == (count, pytest.approx(2))
    if name == "a.vtu":
        write(12, pieces=2)
        with pytest.raises(ValueError, match="in 2 pieces.*Merge Blocks"):
            rf.Mesh.read(tmp_path / name)


def test_a_voxel_among_bricks_is_not_dropped(tmp_path):
    points = " ".join(map(str, ELEMENTS["hexahedron"].nodes.ravel()))
    cells = "8 0 1 3 2 4 5 7 6\n8 0 1 2 3 4 5 6 7"
    head = "# vtk DataFile Version 3.0\na\nASCII\nDATASET UNSTRUCTURED_GRID"
    (tmp_path / "a.vtk").write_text(
        f"{head}\nPOINTS 8 float\n{points}\nCELLS 2 18\n{cells}\nCELL_TYPES 2\n11\n12\n"
    )
    mesh = meshio.Mesh(ELEMENTS["hexahedron"].nodes, [("hexahedron", [range(8)] * 2)])
    mesh.write(tmp_path / "a.vtu", binary=False)
    (tmp_path / "a.vtu").write_text(
        (tmp_path / "a.vtu").read_text().replace("12\n12\n", "11\n12\n")
    )
    for name, message in (("a.vtu", "2 cells, and only 1"), ("a.vtk", "cannot|only 1")):
        with pytest.raises(ValueError, match=message):
            rf.Mesh.read(tmp_path / name)


def test_a_format_whose_cells_are_not_counted_says_so(tmp_path):
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(tmp_path / "a.mesh")
    with pytest.warns(rf.RandomFieldWarning, match="gave 1 cells, and nothing vouches"):
        rf.Mesh.read(tmp_path / "a.mesh")


@pytest.mark.slow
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
