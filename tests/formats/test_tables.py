import csv
import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import rfjax as rf
from rfjax._formats.tables.names_and_numbers import marked
from rfjax._formats.tables.sheets import write_csv

NAMES = ["cohesion", "friction_angle"]
CLEAN = "x,y,cohesion,friction_angle\n1.5,-2,10.25,30\n3,4.125,,28.5\n1200.5,6,9,\n"
POINTS = [[1.5, -2], [3, 4.125], [1200.5, 6]]
VALUES = [[10.25, 30], [np.nan, 28.5], [9, np.nan]]
HEADER, BODY = CLEAN.split("\n", 1)
MARKED = CLEAN.replace(",,", ",NA,").replace(",\n", ",n/a\n")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + MARKED.replace(",", "   "),
    "numpy header": "# " + MARKED.replace(",", " "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": MARKED.replace(",", " ").replace(".", ","),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in GERMAN.split()
    ),
    "thousands": GERMAN.replace("1200", "1.200"),
    "spaced thousands": GERMAN.replace("1200", "1\u00a0200"),
    "separator hint": "sep=;\n" + GERMAN,
    "title": "Site A, boreholes; 2024\n\n" + CLEAN,
    "units": f"{HEADER}\nm,m,kN/m2,°\n{BODY}",
    "units above": "m,m,kPa,deg\n" + CLEAN,
    "units in the header": f"x (m),y [m],Cohesion (kPa),Friction angle (°)\n{BODY}",
    "case and padding": f" X , Y,COHESION ,Friction-Angle\n{BODY.replace(',', ' , ')}",
    "empty rows and comments": CLEAN.replace("\n", "\n\n,,,\n# a, note\n"),
    "extra columns": "".join(f'B1,{line},"soft, grey",\n' for line in CLEAN.split()),
    "windows and old mac lines": CLEAN.replace("\n", "\r\n", 2).replace("28.5\n", "28.5\r"),
    "typographic minus and exponent": CLEAN.replace("-2", "−2").replace("10.25", "1.025E+01"),
    "numbers marked as text": CLEAN.replace("-2", "'−2").replace("cohesion", "'cohesion"),
    "dos end mark": CLEAN + "\x1a",
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows code page": ("Böschung\n" + GERMAN).encode("cp1252"),
}


def read(tmp_path, content, names=NAMES, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rf.read_observations(path, names, **options)


def assert_clean(data):
    np.testing.assert_array_equal(data.points, POINTS)
    np.testing.assert_array_equal(data.values, VALUES)


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_result(tmp_path, content):
    assert_clean(read(tmp_path, content))


@pytest.mark.parametrize(
    "name, page", [("Kohäsion", "cp1252"), ("spójność", "cp1250"), ("сцепление", "cp1251")]
)
def test_names_in_a_code_page(tmp_path, name, page):
    assert_clean(read(tmp_path, CLEAN.replace("cohesion", name).encode(page), [name, NAMES[1]]))


def test_holes_in_a_code_page(tmp_path):
    text = "hole,x,y,su\nСкв1,0,0,3\nСкв1,0,1,4\nСкв2,4,0,4\n"
    assert list(read(tmp_path, text.encode("cp1251"), "su").holes) == ["Скв1", "Скв1", "Скв2"]


def test_an_encoding_that_is_not_detected_is_named_and_can_be_given(tmp_path):
    content, names = CLEAN.replace("cohesion", "Kohäsion").encode("cp850"), ["Kohäsion", NAMES[1]]
    with pytest.raises(ValueError, match=r"no column 'Kohäsion'.*read as \w+\..*--encoding"):
        read(tmp_path, content, names)
    assert_clean(read(tmp_path, content, names, encoding="cp850"))
    with pytest.raises(ValueError, match="table.csv is not in ascii"):
        read(tmp_path, content, names, encoding="ascii")
    with pytest.raises(ValueError, match="no encoding 'ansii'"):
        read(tmp_path, content, names, encoding="ansii")
    with pytest.raises(ValueError, match=r"not measured\)\.$"):
        read(tmp_path, CLEAN, names)


TEXTS = st.text(st.characters(exclude_categories=["C", "Zl", "Zp"]), min_size=1).map(str.strip)
ODD = [
    "=1+2",
    "+A1",
    "-",
    "@x",
    "#1",
    "'a",
    "007",
    "1E5",
    "1-2",
    "MAR1",
    "TRUE",
    "NA",
    "Total",
    "B²",
]


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(TEXTS.filter(bool), min_size=1, max_size=5))
@example(ODD)
def test_names_are_written_as_text_and_read_back(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_csv(path, ["hole", "x", "su"], [[marked(x), k, 1] for k, x in enumerate(names)], names)
    assert list(rf.read_observations(path, "su").holes) == names
    with open(path, encoding="utf-8-sig", newline="") as file:
        for name, (cell, *_) in zip(names, list(csv.reader(file))[1:]):
            assert cell == f"'{name}" or (name[0].isalpha() and name not in ODD)


def test_options(tmp_path):
    text = CLEAN.replace("x,y,cohesion", "east,up,c").replace(",,", ",-999.0,")
    options = {"coordinates": ["east", "up"], "columns": {"cohesion": "c"}}
    assert_clean(read(tmp_path, text, missing=["-999"], **options))
    with pytest.warns(rf.RandomFieldWarning, match="line 3: -999 is read as a value"):
        read(tmp_path, text, **options)
    for decimal, value in ((",", 1.234), (".", 1234)):
        assert read(tmp_path, "x;c\n1;1,234\n", "c", decimal=decimal).values[0, 0] == value


def workbook(tmp_path, *sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for k, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Data{k}")
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


ROWS = [
    ["Boreholes"],
    [],
    ["X", "Y", *NAMES],
    ["m", "m", "kPa", "°"],
    [1.5, -2, "10,25", 30],
    [3, 4.125, None, 28.5],
    [1200.5, 6, 9],
]


def test_workbooks(tmp_path):
    assert_clean(rf.read_observations(workbook(tmp_path, ROWS), NAMES))
    with pytest.raises(ValueError, match="--sheet"):
        rf.read_observations(workbook(tmp_path, ROWS[:5], ROWS), NAMES)
    assert_clean(rf.read_observations(tmp_path / "book.xlsx", NAMES, sheet="Data1"))
    for cell in ("=C5*2", datetime.date(2024, 5, 1), "#DIV/0!"):
        with pytest.raises(ValueError, match="line 8, column cohesion"):
            rf.read_observations(workbook(tmp_path, [*ROWS, [7, 7, cell, 1]]), NAMES)


FAULTS = {
    "unquoted decimal commas": (CLEAN.replace(".", ","), "line 2 has 6 cells"),
    "a missing cell among spaces": (CLEAN.replace(",", " "), "line 3 has 3 cells"),
    "detection limit": (CLEAN.replace("10.25", "<LOD"), "line 2, column cohesion: '<LOD'"),
    "a first row of typos": (CLEAN.replace("1.5,-2,10.25,30", "1.5m,2m,,"), "line 2, column x"),
    "infinity": (CLEAN.replace("10.25", "1e999"), "line 2"),
    "ambiguous comma": (f"{HEADER.replace(',', ';')}\n1;2;1,234;4\n", "1234 or 1.234.*--decimal"),
    "a point among decimal commas": (GERMAN.replace("4,125", "4.125"), "line 3, column y"),
    "missing coordinate": (CLEAN.replace("4.125", ""), "line 3: y is empty"),
    "misspelt column": (CLEAN.replace("cohesion", "cohesin"), "no column 'cohesion'.*cohesin"),
    "column twice": (CLEAN.replace("y,", "X ,").replace("x,", "X,"), "2 columns named"),
    "open quotation": (
        "".join(f'{line},"soft\n' if "28" in line else f"{line},a\n" for line in CLEAN.split()),
        "line 3.*quotation",
    ),
    "name or comment": (
        "".join(f"#{k},{line}\n" for k, line in enumerate(CLEAN.split())),
        "line 2.*comment",
    ),
    "conflict": (CLEAN + "\n1.5,-2,11,30\n", "Lines 2 and 6 give different exact values"),
    "a row of totals": (
        "".join(f"id,{line}\n" for line in CLEAN.split()) + "Total:,1205,8.125,19.25,58.5",
        "line 5: 'Total:' looks like a summary",
    ),
    "a side that is none": ("x,cohesion,friction_angle,cohesion_censored\n1,2,3,yes", "no side"),
    "two sides": ("x,cohesion,friction_angle,cohesion_censored\n1,<2,3,1", "line 2.*contradicts"),
    "no rows": (HEADER, "no rows"),
    "empty": ("", "no header"),
    "binary": (bytes(range(256)), "table.csv"),
    "old workbook": (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    "broken workbook": (b"PK\x03\x04", "workbook"),
}


@pytest.mark.parametrize("content, message", FAULTS.values(), ids=FAULTS)
def test_faults_name_their_cause_and_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_public_table(data):
    found = rf.read_observations(data / "meuse.csv", ["zinc", "om"])
    table = np.genfromtxt(data / "meuse.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(found.values, np.stack([table["zinc"], table["om"]], axis=1))
    np.testing.assert_array_equal(found.points[:, 1], table["y"])


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#NAME?", "#####"])
def test_an_error_of_excel_in_the_first_column_is_no_comment(tmp_path, error):
    (tmp_path / "t.csv").write_text(f"su,x,phi\n3,1,30\n#####\n{error},2,12\n5,4,31\n")
    with pytest.raises(ValueError, match="line 4"):
        rf.read_observations(tmp_path / "t.csv", ["su", "phi"])
    assert rf.read_observations(tmp_path / "t.csv", ["phi"]).values.ravel().tolist() == [30, 12, 31]
