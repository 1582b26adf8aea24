"""GEF, BRO-XML and AGS4 files: written here, and public ones against pygef."""

import codecs
import functools
import random
import warnings

import numpy as np
import pandas as pd
import pygef
import pytest
from sounding_files import bro, group, read_texts

import rfjax as rf
from rfjax._cli.main import main
from rfjax._formats.tables.table import read_table
from rfjax._formats.tables.table_cells import Layout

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
    return functools.partial(read_texts, tmp_path)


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


def test_a_depth_that_cannot_be_one_warns(read):
    with pytest.warns(rf.RandomFieldWarning, match="depth is 30 m where the length of rod is 0"):
        read(GEF.replace("degrees, inclination, 8", "m, depth, 11"))


@pytest.mark.parametrize("text", [GEF, AGS], ids=["gef", "ags"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r", " \n\n"])
def test_any_encoding_and_line_end(read, text, encoding, end):
    np.testing.assert_equal(
        dict(read(text.replace("\n", end), saved_as=encoding)), dict(read(text))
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
        (GEF, "31000, 1.5", "31000,-0,85", "line 13: -0,85 may be one number or two"),
        (GEF, "31000, 85800, 441974", "31000,85800,5,441974,3", "line 12: .*one number or two"),
        (AGS, '"GROUP","ISPT"', '"GRUP","ISPT"', "line 18: a line of AGS4 cannot begin"),
        (AGS, '"GROUP","ISPT"', '"GROUP","ISTP"', 'line 19: .*no line "GROUP","ISPT"'),
        (AGS, '"700","10"', '"700",""', "line 4: BH1 has no ground level"),
        (AGS, '"cm","MN/m2"', '"cm","kN"', "SCPT_RES has the unit 'kN'"),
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


@pytest.mark.parametrize("text", [GEF, AGS, bro()], ids=["gef", "ags", "bro"])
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


@pytest.mark.parametrize("prefixes", [("", "brocom", "cptcommon"), ("ds", "a", ""), ("x", "", "y")])
def test_bro_xml_is_read_by_its_namespaces(read, prefixes):
    table = read(bro(*prefixes))
    assert (table["hole"][0], table["x"][0], table["y"][0]) == ("C1", 1000, 400_000)
    assert table["z"].tolist() == [0, -0.99] and table["qc [MPa]"].tolist() == [2.5, 3]
    assert (table["fs [kPa]"][0], table["u2 [kPa]"][1]) == (20, 150)
    with pytest.raises(ValueError, match="no cone penetration test of the BRO"):
        read(bro(*prefixes).replace("broservices.nl", "example.org"))


def test_public_bro_xml_against_pygef(data):
    path = data / "soundings/CPT000000155283.xml"
    table, peer = rf.read_soundings(path), pygef.read_cpt(path).data.sort("depth")
    for ours, theirs in [("fs [kPa]", "localFriction"), ("u2 [kPa]", "porePressureU2")]:
        np.testing.assert_allclose(table[ours], 1000 * peer[theirs].to_numpy(), atol=1e-9)


@pytest.mark.parametrize("above", ["-9999;;-9999", "-9999;;12", "100;;12"])
def test_the_rod_is_vertical_in_a_predrilled_hole(read, above):
    head = GEF.split("#LASTSCAN")[0] + "#COLUMNVOID= 4, -9999\n#MEASUREMENTVAR= 13, 3.0, m, dug\n"
    rows = [f"0;{above}", f"1.5;{above}", "3;1000;;12", "4;2000;;12", "5;3000;;12"]
    table = read(head + "#XYID= 31000, 1, 2\n#ZID= 31000, 2\n#EOH=\n" + "!\n".join([*rows, ""]))
    assert table["qc [MPa]"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(table["depth"], 3 + np.arange(3) * np.cos(np.radians(12)), atol=1e-6)


def test_decimal_commas_in_gef(read):
    extra = "#MEASUREMENTVAR= 13, 0.5, m, dug\n#COLUMNVOID= 3, 0.02\n#EOH"
    text = GEF.replace("1.5", "-0.85").replace("85800", "85800.25").replace("#EOH", extra)
    table = read(text.replace(".", ","))
    np.testing.assert_equal(dict(table), dict(read(text)))
    assert (table["x"][0], table["z"][0] + table["depth"][0]) == pytest.approx((85800.25, -0.85))


def test_names_in_a_code_page(read):
    text = AGS.replace("BH1", "Скв1")
    assert "Check the names" in read(text, saved_as="cp1251").notes[-1]
    assert read(text, saved_as="cp866", encoding="cp866")["hole"][0] == "Скв1"
    assert read(text, encoding="cp866")["hole"][0] == "Скв1"  # It is Unicode.
    with pytest.raises(ValueError, match="no hole 'Скв1'.*was read as .*--encoding"):
        read(text, saved_as="cp866", levels={"Скв1": 3})


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_bounds_come_back_from_pandas(read, tmp_path, suffix):
    frame, path = pd.DataFrame(read(AGS.replace(">120", "<10"))), tmp_path / f"a{suffix}"
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path)
    data = rf.read_observations(path, ["strength", "spt_n"], columns={"strength": "su"})
    assert data.values[0, 0] == 10
    assert data.censored[:6].T.tolist() == [[-1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0]]


def test_the_command_writes_names_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = AGS.replace("BH1", "=1+2").replace("SAND", "@A1").replace("C1", "Скв²")
    (tmp_path / "a.ags").write_text(text, "utf-8")
    assert main(["import", "a.ags", "--out", "site.csv"]) == 0
    frame = pd.read_csv("site.csv", keep_default_na=False)
    assert {*frame["hole"], *frame["layer"]} == {"'=1+2", "'Скв²", "'201", "'@A1", ""}
    assert (tmp_path / "site.csv").read_bytes().startswith(codecs.BOM_UTF8)
    table = read_table("site.csv", ["su"], Layout(), tags=["layer"])
    assert {*table.holes, *table.tags} == {"=1+2", "Скв²", "201", "@A1", ""}


def test_the_commands_take_an_encoding(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.ags").write_text(AGS.replace("BH1", "Скв1"), "cp866")
    assert main(["import", "a.ags", "--out", "site.csv", "--encoding", "cp866"]) == 0
    assert rf.read_observations("site.csv", "su").holes[0] == "Скв1"
    (tmp_path / "a.csv").write_text("x,глина\n0,1\n1,?\n", "cp866")
    fit = ["fit", "a.csv", "--column", "глина", "--out", "a.toml"]
    assert main(fit) == 1 and "with --encoding" in capsys.readouterr().err
    assert main([*fit, "--encoding", "cp866"]) == 1
    assert "line 3, column глина" in capsys.readouterr().err
