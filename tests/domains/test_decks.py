"""Abaqus and CalculiX decks."""

import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import rfjax as rf
from rfjax._domains.elements import ELEMENTS

EXAMPLES = Path("/usr/share/doc/calculix-ccx-test/examples/test")
NODES = "*Node\n" + "".join(f"{k + 1}, {k // 2}., {k % 2}.\n" for k in range(10))


def quads(*numbers, options="type=CPE4"):
    """Element k is the k-th unit square of a row."""
    rows = (f"{k}, {2 * k - 1}, {2 * k + 1}, {2 * k + 2}, {2 * k}\n" for k in numbers)
    return f"*Element, {options}\n" + "".join(rows)


SITE = f"""*Heading
 A dam, on two parts
*Part, name=Fill
{NODES}{quads(1, 2)}*Elset, elset=core, generate
 1, 2, 1
*Elset, elset=top
 2,
*End Part
*Part, name="Soft clay"
{NODES}{quads(1, 2, 3, options="type=CPE4P, elset=soft")}*Elset, elset=top
 3
*End Part
*Assembly, name=Assembly
*Instance, name=Fill-1, part=Fill
 0., 5., 0.
*End Instance
*Instance, name=Clay-1, part="soft clay"
 10., 0., 0.
 10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
 1, 3., 3., 7.
*Elset, elset=watched, instance=Clay-1
 1, top
*Elset, elset=all
 watched, Fill-1.core, clay-1.2
*End Assembly
*Step
*Node Output
U,
*End Step
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **others):
        for name, content in {"deck": text, **others}.items():
            (tmp_path / f"{name}.inp").write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        return rf.Mesh.read(tmp_path / "deck.inp")

    return read


def labels(mesh, region):
    return mesh.region(region).labels.tolist()


TYPES = {
    "triangle": "CPE3 CPS3 CAX3H CPE3T DC2D3 S3R",
    "quad": "CPE4 CPE4R CPE4P CPE4RH CPS4I CAX4 CAX4RP CGAX4 CPEG4 S4R5",
    "triangle6": "CPE6M CPE6MP CPS6 CAX6MH STRI65",
    "quad8": "CPE8 CPE8R CPE8RP CAX8R CAX8RPH S8R",
    "tetra": "C3D4 C3D4H C3D4P",
    "tetra10": "C3D10 C3D10MP C3D10HS C3D10T",
    "wedge": "C3D6 C3D6P",
    "wedge15": "C3D15 C3D15H",
    "hexahedron": "C3D8 C3D8R C3D8P C3D8IH DC3D8",
    "hexahedron20": "C3D20 C3D20RP",
}
MEASURES = {"tri": 1 / 2, "qua": 1, "tet": 1 / 6, "wed": 1 / 2, "hex": 1}


@pytest.mark.parametrize("kind, name", [(k, x) for k in TYPES for x in TYPES[k].split()])
def test_every_family(read, kind, name):
    points = ELEMENTS[kind].nodes
    nodes = "".join(f"{k}, {', '.join(map(str, x))}\n" for k, x in enumerate(points, 11))
    row = [7, *range(11, 11 + len(points))]
    rows = ",\n".join(", ".join(map(str, row[k : k + 16])) for k in range(0, len(row), 16))
    mesh = read(f"*NODE\n{nodes}*ELEMENT, TYPE={name}\n{rows}\n")
    assert (mesh.cells[0][0], mesh.labels.tolist()) == (kind, [7])
    assert mesh.measure == pytest.approx(MEASURES[kind[:3]])


def test_a_pyramid_and_a_beam(read):
    corners = "*Node\n1,0,0,0\n2,2,0,0\n3,2,2,0\n4,0,2,0\n5,1,1,3\n6,1,0,0\n"
    pyramid = read(f"{corners}*Element, type=C3D5\n1,1,2,3,4,5")
    np.testing.assert_allclose([pyramid.measure, *pyramid.centroids[0]], [4, 1, 1, 0.75])
    assert read(f"{corners}*Element, type=B32\n1,1,6,2").measure == pytest.approx(2)


def test_parts_are_moved_and_turned_and_keep_their_numbers(read):
    mesh = read(SITE)
    assert mesh.labels.tolist() == ["Fill-1.1", "Fill-1.2", "Clay-1.1", "Clay-1.2", "Clay-1.3"]
    expected = [[0.5, 5.5], [1.5, 5.5], [9.5, 0.5], [9.5, 1.5], [9.5, 2.5]]
    np.testing.assert_allclose(mesh.centroids, expected)
    assert mesh.node_labels[[0, 10]].tolist() == ["Fill-1.1", "Clay-1.1"]
    assert labels(mesh, "watched") == ["Clay-1.1", "Clay-1.3"]
    assert labels(mesh, "all") == mesh.labels.tolist()
    assert labels(mesh, "CORE") == labels(mesh, "Fill-1.core") == labels(mesh, "Fill-1")
    assert labels(mesh, "fill-1.top") == ["Fill-1.2"]
    with pytest.raises(ValueError, match="ambiguous.*Fill-1.top, Clay-1.top"):
        mesh.region("top")


def test_a_turn_about_any_axis_and_a_local_system(read):
    tetra = "*Node\n1,0,0,0\n2,1,0,0\n3,0,2,0\n4,0,0,3\n*Element, type=C3D4\n1,1,2,3,4\n"
    turned = read(
        f"*Part, name=A\n{tetra}*End Part\n*Instance, name=A-1, part=A\n"
        "1, 0, 0\n0, 0, 0, 1, 1, 1, 120\n*End Instance"
    )
    np.testing.assert_allclose(
        turned.points, [[0, 1, 0], [0, 2, 0], [0, 1, 2], [3, 1, 0]], atol=1e-14
    )
    assert turned.labels.tolist() == labels(turned, "a-1") == [1]
    local = read(f"*System\n0, 1, 0, 0, 5, 0\n0, 3, 2\n{tetra}")
    np.testing.assert_allclose(local.points, turned.points, atol=1e-14)


def test_sets(read):
    mesh = read(
        NODES
        + quads(4)
        + quads(2, options="type=CPE4, elset=clay")
        + "*Elset, elset=early\n4\n"
        + quads(3, options="type=CPE4R, elset=CLAY")
        + "*Elset, elset=both\nclay, early\n"
        + quads(1)
        + "*Elset, elset=odd, generate\n1, 999999999999, 2\n*Elset, elset=early\n1"
    )
    found = {name: labels(mesh, name) for name in mesh.regions}
    assert found == {"clay": [2, 3], "early": [4, 1], "both": [4, 2, 3], "odd": [3, 1]}


def test_includes_continuations_and_any_case(read):
    deck = (
        "** Straße\n*node,\n input=nodes.inp\n* Element ,\nTYPE = cpe4r,\n ELSET = a,\n"
        "1, 1, 3,\n** a comment\n4, 2,\n*INCLUDE,INPUT=more.inp\n"
    )
    for encoding in ("utf-8-sig", "cp1252", "utf-16"):
        mesh = read(
            deck.replace("\n", "\r\n").encode(encoding),
            nodes=NODES.partition("\n")[2].replace("2.,", "0.2D+1,"),
            more="2, 3, 5, 6, 4",
        )
        assert (labels(mesh, "a"), mesh.measure) == ([1, 2], pytest.approx(2))


def test_abbreviations_and_blanks_in_names(read):
    elements = quads(1, 2, 3, 4).replace("*Element, type", "*Elem, ty")
    sets = "*Els, els=soft clay, gen\n1, 3, 1\n*Elset, elset=B\nSOFTCLAY, 4\n*Parameter\nh = 2\n"
    mesh = read(NODES + elements + sets + "*Element Output\nS\n")
    assert labels(mesh, "softclay") == labels(mesh, "soft clay") == [1, 2, 3]
    assert labels(mesh, "B") == [1, 2, 3, 4]
    with pytest.warns(rf.RandomFieldWarning, match="'GENARATE' is not known"):
        read(NODES + elements + "*Elset, elset=a, genarate\n1, 3")


def test_rigid_elements_are_no_cells_and_a_plane_instance_has_no_z(read):
    with pytest.warns(rf.RandomFieldWarning, match="1 R3D4"):
        mesh = read(NODES + quads(1, options="type=S4R") + quads(2, options="type=R3D4"))
    assert mesh.labels.tolist() == [1]
    assert read(SITE.replace(" 0., 5., 0.", " 0., 5., 3.")).dimension == 2


def test_a_deck_that_would_not_fit_in_memory_is_refused(read, monkeypatch):
    monkeypatch.setenv("RFJAX_MEMORY_GB", "0.01")
    with pytest.raises(ValueError, match="reading it needs about"):
        read(NODES + quads(1) + "*Include, input=more.inp", more="** comment\n" * 100_000)
    instances = "".join(f"*Instance, name=I{k}, part=P\n*End Instance\n" for k in range(3000))
    with pytest.raises(ValueError, match="cells needs about"):
        read(f"*Part, name=P\n{NODES}{quads(1, 2, 3, 4)}*End Part\n{instances}")


def test_other_elements_are_left_out_and_counted(read):
    others = (
        "*Element, type=B21, elset=a\n8, 1, 2\n9, 2, 4\n*Element, type=CINPE4\n7, 1, 2,\n3, 4\n"
    )
    with pytest.warns(rf.RandomFieldWarning, match="left out.*2 B21, 1 CINPE4"):
        mesh = read(NODES + others + quads(1, options="type=CPE4, elset=a"))
    assert labels(mesh, "a") == mesh.labels.tolist() == [1]


@pytest.mark.parametrize(
    "ending, message",
    [
        ("*Ngen\n1, 5", r"\*Ngen in line 14 of deck.inp: it makes or moves"),
        ("*ELCOPY, old set=a", r"\*ELCOPY in line 14"),
        ("*Node, system=C\n20, 1, 90", "line 14.*rectangular"),
        ("*Node\n20, <width>, 0", r"line 15.*expected numbers.*\*Parameter"),
        ("*Node, sys=C\n20, 1, 90", "rectangular"),
        ("*Imperfection, file=a", "makes or moves"),
        ("*El, elset=a\n1", "may be short for"),
        ("*Node\n20, nan, 0", "line 15.*expected numbers"),
        ("*Include, input=absent.inp", "line 14.*no file 'absent.inp'"),
        ("*Include, input=deck.inp", "includes itself"),
        ("*Element\n2, 3, 5, 6, 4", "needs type="),
        ("*Element, type=CPE4\n2, 3, 5, 6", "line 15.*too few nodes"),
        ("*Element, type=CPE3\n2, 3, 5, 6, 4", "line 15.*has 3 nodes"),
        ("*Element, type=CPE4\n2, 3, 5, 6, 44", "element 2 has the node 44"),
        ("*Element, type=CPE3\n9, 1, 3, 5", r"cells \[9\] have no extent"),
        (quads(1), "line 14.*element 1 is defined twice"),
        ("*Elset, elset=a\nb", "line 15.*no element set 'b'"),
        ("*Elset, elset=a\n5", "element 5, which is not defined"),
        ("*Instance, name=a, part=b", "no part 'b'"),
        ("*Part, name=a", r"\*Part in line 14.*no end"),
    ],
)
def test_what_cannot_be_honoured_is_refused(read, ending, message):
    with pytest.raises(ValueError, match=message):
        read(NODES + quads(1) + ending)


@pytest.mark.slow
def test_damaged_decks_are_read_or_refused_clearly(read):
    draw, lines = random.Random(0), SITE.splitlines()
    junk = [
        "",
        "*",
        ",",
        '"',
        "-1",
        "0",
        "1e999",
        "1e99",
        "9" * 30,
        "²",
        "\0",
        "a.b",
        "=",
        "*System",
    ]
    for _ in range(1500):
        deck = list(lines)
        for _ in range(draw.randint(1, 3)):
            k = draw.randrange(len(deck))
            fields = re.split("([,=])", deck[k])
            fields[draw.randrange(len(fields))] = draw.choice(junk)
            edits = [], [deck[k]] * 2, [draw.choice(lines)], ["".join(fields)], [deck[k][:-3]]
            deck[k : k + 1] = draw.choice(edits)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", rf.RandomFieldWarning)
            try:
                mesh = read("\n".join(deck))
            except ValueError as error:
                assert re.search(r"in line \d+|no continuum|no extent|text file", str(error))
            else:
                assert np.isfinite(mesh.centroids).all() and mesh.cell_measures.min() > 0


@pytest.mark.parametrize(
    "name, nodes, cells, regions",
    [
        ("2D_CPE3_CPE4R", 121, 95, []),
        ("2D_UnitArea_Quadratic", 11, 2, ["mysetname"]),
        ("twoinstances", 352, 180, ["Part-1-1", "Part-1-2"]),
        ("compact_tension", 1098, 1046, ["Symmetry", "Hole", "CrackZone"]),
    ],
)
def test_public_decks(data, name, nodes, cells, regions):
    mesh = rf.Mesh.read(data / "abaqus" / f"{name}.inp")
    assert (len(mesh.points), len(set(mesh.labels)), list(mesh.regions)) == (nodes, cells, regions)


@pytest.mark.skipif(not EXAMPLES.is_dir(), reason="Debian's calculix-ccx-test is not installed")
@pytest.mark.filterwarnings("ignore:.*are left out")
@pytest.mark.slow
def test_the_examples_of_calculix():
    refused = {}
    for path in (decks := list(EXAMPLES.glob("*.inp*"))):
        try:
            assert rf.Mesh.read(path).measure > 0
        except ValueError as error:
            refused[path.name] = str(error)
    # Networks, fluids and springs have no cells, and a few decks give a brick ten nodes.
    assert all(re.search("no continuum elements|has 8 nodes", x) for x in refused.values())
    assert len(refused) < len(decks) / 5
