"""GEF, BRO-XML and AGS4 files: written here, and public ones against pygef."""

import random
import warnings

import numpy as np
import pygef
import pytest

import rfjax as rf
from rfjax._cli.main import main

GEF = """#GEFID= 1, 1, 0
#TESTID= S1
#COLUMN= 4
#COLUMNINFO= 1, m, length, 1
#COLUMNINFO= 2, kPa, cone, 2
#COLUMNINFO= 3, MPa (megaPascal), friction, 3
#COLUMNINFO= 4, degrees, inclination, 8
#COLUMNVOID= 2, -9999
#COLUMNSEPARATOR= ;
#RECORDSEPARATOR= !
#LASTSCAN= 4
#XYID= 31000, 85800, 441974
#ZID= 31000, 1.5
#EOH=
0.0;800;0.010;30;!
1.0;-9999;0.020;30;!
2.0;1200;;30;!
3.0;1500;0.040;30;!
"""


def group(name, headings, units, *rows):
    lines = [f"GROUP,{name}", f"HEADING,{headings}", f"UNIT,{units}", *(f"DATA,{x}" for x in rows)]
    return "".join('"' + line.replace(",", '","') + '"\n' for line in lines) + "\n"


AGS = "".join(
    [
        group(
            "LOCA",
            "LOCA_ID,LOCA_NATE,LOCA_NATN,LOCA_GL",
            ",m,m,m",
            "BH1,500,700,10",
            "C1,520,700,11",
        ),
        group("ABBR", "ABBR_HDNG,ABBR_CODE,ABBR_DESC", ",,", "GEOL_LEG,401,SAND"),
        group("GEOL", "LOCA_ID,GEOL_TOP,GEOL_BASE,GEOL_LEG", ",m,m,", "BH1,4,9,401", "BH1,0,4,201"),
        group(
            "ISPT",
            "LOCA_ID,ISPT_TOP,ISPT_MAIN,ISPT_NPEN,ISPT_NVAL",
            ",m,,mm,",
            *("BH1,4,23,450,23", "BH1,5,50,430,", "BH1,6,50,280,50", "BH1,7,55,450,55"),
        ),
        group("IVAN", "LOCA_ID,IVAN_DPTH,IVAN_IVAN", ",m,kPa", "BH1,1,>120"),
        group("TRIG", "LOCA_ID,SPEC_DPTH,TRIG_COND", ",m,", "BH1,2,UNDISTURBED", "BH1,3,REMOULDED"),
        group(
            "TRIT",
            "LOCA_ID,SPEC_DPTH,TRIT_DEVF,TRIT_CU",
            ",m,MPa,kPa",
            "BH1,2,0.09,",
            "BH1,3,0.02,10",
        ),
        group("SCPT", "LOCA_ID,SCPT_DPTH,SCPT_RES,SCPT_FRES", ",cm,MN/m2,MN/m2", "C1,50,2.5,0.03"),
    ]
)


@pytest.fixture
def read(tmp_path):
    def read(*texts, encoding="utf-8", **options):
        paths = [tmp_path / f"{k}.txt" for k in range(len(texts))]
        for path, text in zip(paths, texts):
            path.write_bytes(text.encode(encoding))
        return rf.read_soundings(paths, **options)

    return read


def test_gef_units_voids_and_depths(read):
    table = read(GEF)
    np.testing.assert_array_equal(table["qc [MPa]"], [0.8, np.nan, 1.2, 1.5])
    np.testing.assert_array_equal(table["fs [kPa]"], [10, 20, np.nan, 40])
    np.testing.assert_allclose(table["z"], 1.5 - np.arange(4) * 3**0.5 / 2, atol=1e-6)
    assert "inclination" in table.notes[0]
    assert read(GEF, thin=2.5)["qc [MPa]"].tolist() == [0.8, 1.5]


def test_a_force_is_divided_by_the_cones_area_below_the_excavation(read):
    extra = "#MEASUREMENTVAR= 1, 1500, mm2, area\n#MEASUREMENTVAR= 13, 1.5, m, dug\n#EOH"
    table = read(GEF.replace("kPa", "N").replace("#EOH", extra))
    assert table["qc [MPa]"].tolist() == [0.8, 1.0]
    assert "2 readings above the pre-excavated depth" in table.notes[1]


def test_ags_tests_bounds_and_strata(read):
    table = read(AGS)
    assert table["z"].tolist() == [9, 8, 6, 5, 4, 3, 10.5]
    assert table["layer"].tolist() == ["201", "201", *["SAND"] * 4, ""]
    assert table["spt_n"][2:6].tolist() == [23, 50, 50, 55]
    assert table["spt_n_censored"].tolist() == [0, 0, 0, 1, 1, 0, 0]
    assert (table["su [kPa]"][:2].tolist(), table["su_censored"][0]) == ([120, 45], 1)
    assert (table["qc [MPa]"][-1], table["fs [kPa]"][-1]) == (2.5, 30)
    assert "remoulded" in table.notes[0]


@pytest.mark.parametrize(
    "main, total, n, report, expected",
    [
        (4, "", "", "N=4", (4, 0)),
        (4, 300, "", "", (4, 0)),
        ("", "", 23, "N=23 (2;2/5;5;6;7)", (23, 0)),
        (30, 400, 30, "N=30 (25 for 100mm/5;5;10;10)", (30, 0)),
        ("", 300, 50, "50/150mm", (50, 1)),
        ("", 200, 30, "", (30, 1)),
        ("", "", 50, "N>50", (50, 1)),
        (50, 225, 200, "", (50, 1)),
        ("", "", "", "50/75mm", (50, 1)),
        ("", "", "", "50 (25 for 75mm/50 for 150mm)", (50, 1)),
    ],
)
def test_a_test_drive_that_was_stopped_short_is_a_bound(read, main, total, n, report, expected):
    headings = "LOCA_ID,ISPT_TOP,ISPT_MAIN,ISPT_NPEN,ISPT_NVAL,ISPT_REP"
    tests = group("ISPT", headings, ",m,,mm,,", f"BH1,4,{main},{total},{n},{report}")
    table = read(AGS.split('"GROUP","ABBR"')[0] + tests.replace(";", ","))
    assert (table["spt_n"][0], table.get("spt_n_censored", [0])[0]) == expected


def test_a_depth_that_cannot_be_one_warns(read):
    with pytest.warns(rf.RandomFieldWarning, match="depth is 30 m where the length of rod is 0"):
        read(GEF.replace("degrees, inclination, 8", "m, depth, 11"))


@pytest.mark.parametrize("text", [GEF, AGS], ids=["gef", "ags"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r", " \n\n"])
def test_any_encoding_and_line_end(read, text, encoding, end):
    np.testing.assert_equal(
        dict(read(text.replace("\n", end), encoding=encoding)), dict(read(text))
    )


@pytest.mark.parametrize(
    "text, old, new, message",
    [
        (GEF, "#ZID= 31000, 1.5\n", "", 'line 13: S1 has no ground level.*--level "S1='),
        (GEF, "31000, 1.5", "31000, -9999", "no ground level"),
        (GEF, "kPa", "tons", "line 5: qc has the unit 'tons'"),
        (GEF, "kPa", "kN", "line 5: qc is a force.*MEASUREMENTVAR"),
        (GEF, "kPa", "MPa", "line 15: qc is 800 MPa.*unit"),
        (GEF, "3.0;1500;0.040;30;!\n", "", "line 11: #LASTSCAN is 4.*cut"),
        (GEF, "0.040;30;!\n", "0.040;3", "line 18: .*cut"),
        (GEF, "1200", "12OO", "line 17: '12OO' is not a number"),
        (GEF, "#XYID= 31000", "#XYID= 4326", "in degrees"),
        (GEF, "#EOH=", "", "before #EOH"),
        (AGS, '"700","10"', '"700",""', "line 4: BH1 has no ground level"),
        (AGS, '"cm","MN/m2"', '"cm",""', "SCPT_RES has no unit"),
        (AGS, '"2.5","0.03"\n\n', '"2.5","0.0', "quotes do not match.*cut"),
        (AGS, '"C1","50"', '"C2","50"', "'C2' is not in the group LOCA"),
        (AGS, '"5","50","430",""', '"4","23","450","23"', "repeats line"),
        (
            AGS,
            '"500","700","10"\n"DATA","C1","520","700"',
            '"4.1","52","1"\n"DATA","C1","4.11","52"',
            "degrees",
        ),
        (AGS, '"520"', '"520000"', "km from"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_refused(read, text, old, new, message):
    assert old in text
    with pytest.raises(ValueError, match=message):
        read(text.replace(old, new))


@pytest.mark.parametrize(
    "second, message",
    [
        (GEF, "repeats the readings"),
        (GEF.replace("85800", "85800.4"), "repeats the readings"),
        (GEF.replace("85800", "85900"), "also the name of another hole"),
        (GEF.replace("#XYID= 31000", "#XYID= 32000"), "coordinate system EPSG:31370"),
        (GEF.replace("#ZID= 31000", "#ZID= 32001"), "datum of levels TAW"),
        (AGS, "different coordinate systems"),
    ],
    ids=lambda value: value[:12],
)
def test_files_that_do_not_belong_together(read, second, message):
    with pytest.raises(ValueError, match=message):
        read(GEF, second)


def test_levels_and_a_void_that_is_not_declared(read):
    bare = GEF.replace("#ZID= 31000, 1.5\n", "")
    assert read(bare, levels=-2)["z"][0] == read(GEF, levels={"S1": -2})["z"][0] == -2
    assert read(GEF, levels=-2)["z"][0] == 1.5
    with pytest.warns(rf.RandomFieldWarning, match="line 15: qc is -9.999 MPa"):
        assert np.isnan(read(GEF.replace("#COLUMNVOID= 2, -9999\n", ""))["qc [MPa]"][1])


def damaged(text, draw):
    k = draw.randrange(len(text))
    junk = draw.choice(
        ["", "-", '"', ",", ";", "\n", "#", "!", "=", "1e999", "nan", "é", "\0", "<"]
    )
    return text[:k] + junk + text[k + draw.choice([0, 1, 1, 8, 10**6]) :]


@pytest.mark.parametrize("text", [GEF, AGS], ids=["gef", "ags"])
def test_damaged_files_are_read_or_refused_by_name(read, text):
    draw = random.Random(0)
    for _ in range(1200):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rf.RandomFieldWarning)
                table = read(damaged(text, draw))
        except ValueError as error:
            assert "0.txt" in str(error)
        else:
            assert np.isfinite([table[axis] for axis in "xyz"]).all()


def test_a_cut_gef_file_never_passes(read):
    for end in range(len(GEF) - 1):
        with pytest.raises(ValueError, match="0.txt"):
            read(GEF[:end])


def test_the_command_writes_a_table_that_fit_reads(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.ags").write_text(AGS)
    assert main(["import", "*.ags", "--out", "site.csv", "--plot", "site.png"]) == 0
    assert "4 (2 bounds)" in capsys.readouterr().out
    data = rf.read_observations("site.csv", ["spt_n", "su"])
    assert data.censored.sum(axis=0).tolist() == [2, 1]
    assert set(data.holes) == {"BH1", "C1"}
    assert main(["fit", "a.ags", "--column", "su", "--out", "a.toml"]) == 1
    assert "rfjax import a.ags" in capsys.readouterr().err


def test_public_gef_files_against_pygef(data):
    for path in sorted((data / "soundings").glob("*IMBRO.gef")):
        table = rf.read_soundings(path)
        peer = pygef.read_cpt(path, replace_column_voids=False)
        columns = {name: peer.data[name].to_numpy() for name in peer.data.columns}
        np.testing.assert_allclose(table["qc [MPa]"], columns["coneResistance"])
        np.testing.assert_allclose(table["z"], columns["depthOffset"], atol=1e-6)
        friction = np.where(columns["localFriction"] == 9.999, np.nan, columns["localFriction"])
        np.testing.assert_allclose(table["fs [kPa]"], 1000 * friction, atol=1e-6)


def test_public_ags_files(data):
    table = rf.read_soundings(data / "soundings/woolwich.ags")
    tested = np.isfinite(table["spt_n"])
    assert (tested.sum(), len(set(table["hole"][tested])), table["spt_n_censored"].sum()) == (
        209,
        16,
        76,
    )
    table = rf.read_soundings(data / "soundings/hkz1_cpt01.ags", levels=-25)
    assert [np.isfinite(table[x]).sum() for x in ("qc [MPa]", "fs [kPa]")] == [2525, 2516]


def test_bro_xml(data, read):
    text = (data / "soundings/CPT000000155283.xml").read_text()
    records = text.split("values>")[1].split("<")[0].rstrip(";").split(";")
    expected = np.array([record.split(",") for record in records], float)
    expected = expected[np.argsort(expected[:, 1], kind="stable")]
    table = read(text)
    np.testing.assert_allclose(
        [table["z"], table["qc [MPa]"]], [0.09 - expected[:, 1], expected[:, 3]]
    )
    assert (table["x"][0], table["hole"][0]) == (132782.52, "CPT000000155283")
    for bad, message in [
        (text[:20_000], "line 94: the XML is cut"),
        (text.replace("106.0,0.018", "106.0,0.0l8"), "record 1 is not 25 numbers"),
        (text.replace("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', 1), "DOCTYPE"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(bad)
