"""Nastran, Kratos and FLAC3D files."""

import random
import warnings

import numpy as np
import pytest

import rfjax as rf
from rfjax._domains.elements import ELEMENTS
from rfjax._domains.formats.meshio_reader import import_meshio

# A row of unit squares. The last node has a blank y.
GRIDS = "".join(f"GRID,{k + 1},,{k // 2}.0D+00,{'1.' if k % 2 else ''}\n" for k in range(12))
NASTRAN = f"""SOL 101
CEND
BEGIN BULK
{GRIDS}CQUAD4        11       7       1       3       4       2    30.0 $ with THETA
CQUAD4*               12               7               3               5*A
*A                     6               4
cquad4,13,,5,7,8,6
CPLSTN4\t14\t8\t7\t9\t10\t8
CQUAD,15,8,9,11,12,10
ENDDATA
"""
KRATOS = """Begin Properties 1
End Properties
Begin Nodes // a comment
 5 0 0 0
 6 1 0 0
 7 1 1 0
 8 0 1 0
 9 3 0 0
End Nodes
Begin Elements SmallDisplacementElement2D4N
 11 1 5 6 7 8
End Elements
Begin Elements UPwSmallStrainElement2D3N
 12 2 6 9 7
End Elements
Begin Conditions LineLoadCondition2D2N
 11 0 5 6
End Conditions
Begin SubModelPart Soil
 Begin SubModelPartElements
  11
 End SubModelPartElements
 Begin SubModelPart clay
  Begin SubModelPartElements
   12
  End SubModelPartElements
 End SubModelPart
End SubModelPart
"""
FLAC3D = """* GRIDPOINTS
G 1 0 0 0
G 2 1 0 0
G 3 0 1 0
G 4 0 0 1
G 5 1 1 0
G 6 0 1 1
G 7 1 0 1
G 8 1 1 1
Z B8 21 1 2 3 4 5 6 7 8
Z T4 22 1 2 3 4
ZGROUP "soft clay" SLOT "Default"
 22
ZGROUP "a" SLOT 1
 21
ZGROUP "a" SLOT 2
 21 22
F Q4 1 1 2 5 3
FGROUP "base" SLOT 1
 1
"""


@pytest.fixture
def read(tmp_path):
    def read(name, text):
        (tmp_path / name).write_text(text)
        return rf.Mesh.read(tmp_path / name)

    return read


def regions(mesh):
    return {name: mesh.labels[cells].tolist() for name, cells in mesh.regions.items()}


def test_nastran_in_every_field_format(read):
    with pytest.warns(rf.RandomFieldWarning, match="1 CELAS1"):
        mesh = read("a.bdf", NASTRAN.replace("ENDDATA", "CELAS1,20,1,1,1\nENDDATA"))
    assert regions(mesh) == {"7": [11, 12], "13": [13], "8": [14, 15]}
    np.testing.assert_allclose(mesh.centroids, [(k + 0.5, 0.5) for k in range(5)])


@pytest.mark.parametrize(
    "cards, message",
    [
        ("GRDSET,,1", "local coordinate system"),
        ("GRID,20,1,1.,90.", "local coordinate system"),
        ("CQUAD8,20,1,1,3,4,2,5,,,6", "has 6 nodes"),
        ("CHEXA,20,1,1,2,3,4,5,6,+\n+,7,8,9", "has 9 nodes"),
        ("CTRIAX6,20,1,1,2,3", "CTRIAX6 in line 22 is not read"),
        ("=,*1,=", "is not read"),
        ("CQUAD4,11,1,1,3,4,2", "element 11 is defined twice"),
        ("CQUAD4,20,1,1,3,4,99", "node 99"),
        (
            "CHEXA,20,1,1,2,3,4,5,6,+A\nMAT1,1,,,,,,,,+B\n+A,7,8",
            "continues another card|has 6 nodes",
        ),
        ("GRID,1,,5.", "node 1 is at two places"),
        ("INCLUDE 'more.bdf'", "INCLUDE"),
    ],
)
def test_what_nastran_files_are_refused(read, cards, message):
    with pytest.raises(ValueError, match=message):
        read("a.bdf", NASTRAN.replace("ENDDATA", f"{cards}\nENDDATA"))


def test_nastran_cards_that_stand_apart_or_come_twice(read):
    extra = (
        "MAT1,1,,,,,,,,+A\nMAT1,2,,,,,,,,+B\n+A,1.\n+B,2.\nGRID,1\nGRID*,20,,1.0,0.0,3.0\nENDDATA"
    )
    mesh = read("a.bdf", NASTRAN.replace("ENDDATA", extra))
    assert (mesh.measure, mesh.points[-1].tolist()) == (pytest.approx(5), [1, 0, 3])


def test_kratos_geometries_are_never_dropped(read):
    geometry = "Begin Geometries Quadrilateral2D4\n 3 5 6 7 8\nEnd Geometries\n"
    with pytest.raises(ValueError, match="both as Elements and as Geometries"):
        read("a.mdpa", KRATOS + geometry)
    truss = "Begin Elements TrussElement2D2N\n 1 1 5 6\nEnd Elements\n"
    assert read("a.mdpa", KRATOS.split("Begin Elements")[0] + truss + geometry).labels.tolist() == [
        3
    ]


def test_nastran_cells_before_the_bulk_data_are_refused(read):
    with pytest.raises(ValueError, match="GRID in line 4 stands before BEGIN BULK"):
        read("a.bdf", NASTRAN.replace("CEND\n", "CEND\nBEGIN SUPER=1\nGRID,90,,1.\n"))


NO_CELLS = {
    "Geo_ULineInterfacePlaneStrainElement2Plus2N": "5 6 5 6",
    "UPwSmallStrainInterfaceElement2D4N": "5 6 6 5",
    "UPwSmallStrainInterfaceElement3D6N": "5 6 7 5 6 7",
    "TransientPwLineElement2D3N": "5 9 7",
    "TransientPwLineElement2D4N": "5 6 7 8",
}


def with_element(name):
    block = f"Begin Elements {name}\n 13 3 {NO_CELLS[name]}\nEnd Elements\nBegin Conditions"
    return KRATOS.replace("Begin Conditions", block).replace("   12\n", "   12\n   13\n")


@pytest.mark.parametrize("name", NO_CELLS)
def test_kratos_interfaces_and_lines_are_left_out_and_counted(read, name):
    with pytest.warns(rf.RandomFieldWarning, match=f"no 2-D continuum.*: 1 {name}"):
        mesh = read("a.mdpa", with_element(name))
    assert regions(mesh) == regions(read("a.mdpa", KRATOS)) and mesh.measure == pytest.approx(2)


def test_regions_in_a_code_page(tmp_path):
    (path := tmp_path / "a.mdpa").write_bytes(KRATOS.replace("Soil", "Грунт").encode("cp866"))
    with pytest.raises(ValueError, match="no region 'Грунт'.*was read as .*--encoding"):
        rf.Mesh.read(path).region("Грунт")
    assert rf.Mesh.read(path, encoding="cp866").region("Грунт").labels.tolist() == [11, 12]


def test_kratos_numbers_and_parts(read):
    mesh = read("a.mdpa", KRATOS)
    assert regions(mesh) == {"1": [11], "2": [12], "Soil": [11, 12], "Soil.clay": [12]}
    assert mesh.cell_measures.tolist() == pytest.approx([1, 1])


def test_flac3d_numbers_and_groups(read):
    mesh = read("a.f3grid", FLAC3D)
    assert regions(mesh) == {"soft clay": [22], "1=a": [21], "2=a": [21, 22]}
    assert mesh.region("Default=soft clay").measure == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    "name, kind, options",
    [
        *(("a.bdf", kind, {}) for kind in ("tetra10", "wedge15", "hexahedron20")),
        *(("a.mdpa", kind, {}) for kind in ("tetra10", "wedge", "hexahedron20", "hexahedron27")),
        *(
            ("a.f3grid", kind, {"binary": binary})
            for kind in ("tetra", "wedge", "hexahedron")
            for binary in (False, True)
        ),
    ],
)
def test_the_solids_that_meshio_writes(tmp_path, name, kind, options):
    points = ELEMENTS[kind].nodes * [1, 2, 3]
    cells = [(kind, np.arange(len(points))[None])]
    import_meshio().Mesh(points, cells).write(tmp_path / name, **options)
    volume = {"tet": 1, "wed": 3, "hex": 6}[kind[:3]]
    assert rf.Mesh.read(tmp_path / name).measure == pytest.approx(volume)


@pytest.mark.parametrize(
    "name, text",
    [
        ("a.bdf", NASTRAN),
        ("a.mdpa", KRATOS),
        ("a.f3grid", FLAC3D),
        ("a.mdpa", with_element("UPwSmallStrainInterfaceElement2D4N")),
    ],
    ids=["nastran", "kratos", "flac3d", "interfaces"],
)
def test_damaged_files_are_read_or_refused(read, name, text):
    draw = random.Random(0)
    for _ in range(500):
        k = draw.randrange(len(text))
        junk = draw.choice(["", "-", ",", "*", "+", "\n", " ", "9" * 25, "nan", "²", "End"])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rf.RandomFieldWarning)
                assert (
                    read(name, text[:k] + junk + text[k + draw.choice([0, 1, 9, 9999]) :]).measure
                    > 0
                )
        except ValueError as error:
            assert "Cannot read the mesh" in str(error) and "unpack" not in str(error)
