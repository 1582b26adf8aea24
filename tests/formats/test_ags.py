"""The headings of AGS4 that are read, against their meaning in the format's dictionary."""

import functools
import random

import numpy as np
import pytest
from sounding_files import group, read_texts

import rfjax as rf

PLACE = "LOCA_ID,LOCA_NATE,LOCA_NATN,LOCA_GL"
LOCA = group("LOCA", PLACE, ",m,m,m", "A,1000,2000,10", "B,1000,2000,10")
ISPT = group("ISPT", "LOCA_ID,ISPT_TOP,ISPT_NVAL", ",m,", "A,1,12", "B,1,15")


@pytest.fixture
def read(tmp_path):
    return functools.partial(read_texts, tmp_path)


def penetration_test(**cells):
    headings = ",".join(f"ISPT_{name.upper()}" for name in cells)
    row = ",".join(str(x).replace(",", ";") for x in cells.values())
    return group("ISPT", f"LOCA_ID,ISPT_TOP,{headings}", ",m" + "," * len(cells), f"A,4,{row}")


def blows(table):
    return ">" * int(table.get("spt_n_censored", [0])[0]) + f"{table['spt_n'][0]:g}"


def increments(counts, lengths):
    pairs = (("inc", counts), ("pen", lengths))
    return {f"{name}{k}": x for name, own in pairs for k, x in enumerate(own, 1)}


AT_ONCE = {"seat": 60, "rep": "0 (60 for 100mm/,,,)"}
CASES = [
    ({"main": 4, "rep": "N=4"}, "4"),
    ({"main": 4, "npen": 300}, "4"),
    ({"nval": 23, "rep": "N=23 (2,2/5,5,6,7)"}, "23"),
    ({"main": 30, "npen": 400, "nval": 30, "rep": "N=30 (25 for 100mm/5,5,10,10)"}, "30"),
    ({"npen": 300, "nval": 50, "rep": "50/150mm"}, ">50"),
    ({"npen": 200, "nval": 30}, ">30"),
    ({"nval": 50, "rep": "N>50"}, ">50"),
    ({"main": 50, "npen": 225, "nval": 200}, ">50"),
    ({"rep": "50/75mm"}, ">50"),
    ({"rep": "50/50"}, ">50"),
    ({"rep": "50 (25 for 75mm/50 for 150mm)"}, ">50"),
    ({"rep": "50 blows for 200mm"}, ">50"),
    ({"rep": "40/20cm"}, ">40"),
    ({"rep": "5/7/9"}, "16"),
    ({"rep": "5-7-9"}, "16"),
    ({"rep": "2/3/4/5/6/7"}, "22"),
    ({"rep": "25/40/50 for 100mm"}, ">90"),
    ({"rep": "20,35,50/100mm"}, ">85"),
    ({"nval": 50, "rep": "Refusal"}, ">50"),
    ({"nval": 50, "rep": "N=50 refusal"}, ">50"),
    ({"rep": "6,8/8,9,9,9 N=35"}, "35"),
    ({"rep": "N=12 (4/12)"}, "12"),
    ({"nval": 50, "rep": "N=50 (8,12/15,20,15 for 30mm)"}, ">50"),
    ({"nval": "50+"}, ">50"),
    ({"nval": "50/75"}, ">50"),
    ({"rep": "Refusal"}, ">50"),
    (AT_ONCE | {"npen": 400} | increments([], [60, 40, 75, 75, 75, 75]), ">50"),
    (AT_ONCE | {"npen": 100} | increments([], [60, 40]), ">50"),
    ({"rep": "0 (60 for 100mm/,,,)"}, ">50"),
    ({"seat": 25, "main": 0, "nval": 0}, ">50"),
    ({"seat": 10, "npen": 20}, ">50"),
    ({"seat": 1, "main": 0, "npen": 450, "nval": 0}, "0"),
    ({"rep": "N=0 (0 for 450mm/,,,)"}, "0"),
    ({"npen": 0, "nval": 12}, "12"),
    ({"npen": 0, "nval": 50}, ">50"),
    (increments([3, 5, 7], [150, 150, 150]), "12"),
]


@pytest.mark.parametrize("cells, expected", CASES, ids=[str(cells)[:60] for cells, _ in CASES])
def test_a_test_that_was_stopped_short_is_a_bound(read, cells, expected):
    assert blows(read(LOCA + penetration_test(**cells))) == expected


def driven(draw):
    """Blows and millimetres of the increments of a drive, in ground of a random hardness."""
    rate = 10 ** draw.uniform(0, 2.3)  # blows for 75 mm

    def drive(count, limit):
        steps = []
        while len(steps) < count and (left := limit - sum(n for n, _ in steps)):
            needed = round(rate * draw.uniform(0.8, 1.2))
            steps.append((min(needed, left), min(75, 75 * left // needed)))
        return steps

    return drive(2, 25), drive(4, 50)


def as_words(steps, full):
    length = sum(mm for _, mm in steps)
    counts = [n for n, _ in steps]
    return ",".join(map(str, counts)) if length == full else f"{sum(counts)} for {length}mm"


def test_every_way_to_write_a_test_gives_its_result(read):
    draw = random.Random(0)
    for _ in range(60):
        seating, main = driven(draw)
        seat, n = (sum(n for n, _ in steps) for steps in (seating, main))
        seated, length = (sum(mm for _, mm in steps) for steps in (seating, main))
        whole = length == 300
        forms = [
            increments(*zip(*[*seating, ("", "")][:2], *main)),
            {"seat": seat, "main": n, "npen": seated + length, "nval": n if whole else ""},
            {"rep": f"{n} ({as_words(seating, 150)}/{as_words(main, 300)})"},
            {"rep": f"N={n}" if whole else f"{n}/{length}"},
            {"rep": f"N = {n}" if whole else f"{n} blows for {length} mm"},
        ]
        if seated < 75:  # The driller may give up here.
            forms.append({"seat": seat, "npen": seated, "rep": f"0 ({as_words(seating, 150)}/,,,)"})
        for cells in forms:
            # The total does not show which of the two drives was short.
            is_unclear = "main" in cells and n == 50 and seated < 150
            expected = f"{n}" if whole and not is_unclear else ">50"
            assert blows(read(LOCA + penetration_test(**cells))) == expected, cells


def test_a_result_in_words_is_left_out_with_a_warning(read):
    vanes = group("IVAN", "LOCA_ID,IVAN_DPTH,IVAN_IVAN", ",m,kPa", "A,1,too stony", "A,2,120+")
    with pytest.warns(rf.RandomFieldWarning) as caught:
        table = read(LOCA + vanes + penetration_test(rep="abandoned"))
    assert ["'abandoned' is left out" in str(x.message) for x in caught] == [True, False]
    assert (table["su [kPa]"].tolist(), table["su_censored"].tolist()) == ([120], [1])


def triaxial(kind="", condition="", sample="U", water=("", "", "")):
    key = "LOCA_ID,SAMP_TYPE,SPEC_DPTH"
    rows = zip((2, 1, 10), water, (125, 100, 150))
    codes = ["TRIG_COND,R,Remoulded", "TRIG_TYPE,QM,Quick multistage", "TRIG_TYPE,CD,Drained"]
    return (
        group("ABBR", "ABBR_HDNG,ABBR_CODE,ABBR_DESC", ",,", *codes)
        + group("TRIG", f"{key},TRIG_TYPE,TRIG_COND", ",,m,,", f"A,{sample},4.1,{kind},{condition}")
        + group(
            "TRIT",
            f"{key},TRIT_TESN,TRIT_IMC,TRIT_CU",
            ",,m,,%,kPa",
            *(f"A,{sample},4.10,{stage},{w},{su}" for stage, w, su in rows),
        )
    )


@pytest.mark.parametrize(
    "options, kept, note",
    [
        ({"kind": "UUM"}, [100], "2 later stages"),
        ({"kind": "QM", "water": (30, 31, 32)}, [100], "2 later stages"),
        ({}, [100], "2 later stages"),
        ({"kind": "UU", "water": (30, 30, 30)}, [100], "2 later stages"),
        ({"kind": "UU", "water": (30, 31, 32)}, [100, 125, 150], None),
        ({"kind": "UU", "condition": "UNDISTURBED"}, [100, 125, 150], None),
        ({"condition": "R"}, [], "3 triaxial tests of remoulded"),
        ({"condition": "X+R"}, [], "3 triaxial tests of remoulded"),
        ({"sample": "B"}, [], "3 triaxial tests of remoulded"),
        ({"kind": "CD"}, [], "3 drained"),
    ],
)
def test_one_strength_for_each_undisturbed_specimen(read, options, kept, note):
    table = read(LOCA + ISPT + triaxial(**options))
    assert sorted(x for x in table.get("su [kPa]", ()) if x > 0) == kept
    assert note in table.notes[0] if note else not table.notes


def test_a_vane_in_a_disturbed_sample_is_left_out(read):
    vanes = group("LVAN", "LOCA_ID,SAMP_TOP,SAMP_TYPE,LVAN_VNPK", ",m,,kPa", "A,1,B,9", "B,2,U,40")
    assert read(LOCA + vanes)["su [kPa]"].tolist() == [40]


def test_two_holes_may_have_the_same_refusals(read):
    def tests(*results):
        rows = (f"{hole},{k},{x}" for hole, own in results for k, x in enumerate(own.split(), 1))
        return LOCA + group("ISPT", "LOCA_ID,ISPT_TOP,ISPT_REP", ",m,", *rows)

    rock = " 50/200" * 5
    assert len(read(tests(("A", f"12{rock}"), ("B", f"19{rock}")))["z"]) == 12
    with pytest.raises(ValueError, match="A repeats the readings of A"):
        read(tests(("A", rock)), tests(("A", rock)))
    with pytest.raises(ValueError, match="B repeats the readings of A"):
        read(tests(("A", "12 9 14 21"), ("B", "12 9 14 21")))


def places(heading, first, second, headings=PLACE):
    rows = f"A,1000,2000,10,{first}", f"B,1010,2000,13,{second}"
    return group("LOCA", f"{headings},{heading}", ",m,m,m,", *rows) + ISPT


def test_each_level_has_its_own_datum(read):
    with pytest.raises(ValueError, match="datum of levels CHART DATUM, and A .* has OD NEWLYN"):
        read(places("LOCA_NATD", "OD Newlyn", "Chart Datum"))
    with pytest.raises(ValueError, match="datum of levels local QUAY"):
        read(places("LOCA_DATM", "Floor", "Quay", "LOCA_ID,LOCA_LOCX,LOCA_LOCY,LOCA_LOCZ"))
    for text in (
        places("LOCA_NATD", "OD Newlyn", "m A.O.D."),
        places("LOCA_DATM", "10.0 mOD", "13.0 mOD"),
        places("LOCA_GREF", "WGS84", "WGS84"),
    ):
        assert read(text)["z"].tolist() == [9, 12]


@pytest.mark.parametrize("angle", [60, -90])
def test_a_hole_that_does_not_go_straight_down_is_left_out(read, angle):
    angles = group("HORN", "LOCA_ID,HORN_INCL", ",deg", "A,90", f"B,{angle}")
    with pytest.warns(rf.RandomFieldWarning, match="B is not vertical"):
        assert read(LOCA + angles + ISPT)["hole"].tolist() == ["A"]


def test_a_unit_that_is_left_out_is_that_of_the_dictionary(read):
    table = read(
        LOCA
        + group("GEOL", "LOCA_ID,GEOL_TOP,GEOL_BASE,GEOL_GEOL", ",,,", "A,0,5,LC")
        + group("SCPT", "LOCA_ID,SCPT_DPTH,SCPT_RES,SCPT_FRES", ",,,", "A,1,2.5,0.03")
        + group("IVAN", "LOCA_ID,IVAN_DPTH,IVAN_IVAN", ",,", "B,2,40")
    )
    assert (table["layer"][0], table["qc [MPa]"][0], table["fs [kPa]"][0]) == ("LC", 2.5, 30)
    assert table["su [kPa]"][1] == 40 and "SCPT_FRES in MPa" in table.notes[0]


def test_no_flaw_in_an_unused_group_changes_the_table(read):
    draw = random.Random(0)
    samples = group("SAMP", "LOCA_ID,SAMP_TOP,SAMP_REM", ",m,", 'A,1,a 4" tube', "B,2,wet")
    start = samples.index("\n") + 1
    expected = dict(read(LOCA + ISPT))
    for _ in range(200):
        k = draw.randrange(start, len(samples) - 2)
        junk = draw.choice(["", '"', ",", "\n", '","', "é", '\n"HEADING","SAMP_X"\n'])
        flawed = samples[:k] + junk + samples[k + draw.choice([0, 1, 9]) :] + "\n"
        np.testing.assert_equal(dict(read(LOCA + flawed + ISPT)), expected)


@pytest.mark.parametrize(
    "words", ['a 4" tube; wet', 'down to 4"', 'the ""blue"" one', "two\nlines"]
)
def test_a_description_may_hold_quotes_and_lines(read, words):
    headings = "LOCA_ID,GEOL_TOP,GEOL_DESC,GEOL_BASE,GEOL_GEOL"
    strata = group("GEOL", headings, ",m,,m,", f"A,0,{words},5,LC")
    assert read(LOCA + strata + ISPT)["layer"].tolist() == ["LC", ""]


def test_a_file_that_is_cut_in_an_unused_group_is_read_with_a_warning(read):
    samples = group("SAMP", "LOCA_ID,SAMP_REM", ",", "A,wet")
    with pytest.warns(rf.RandomFieldWarning, match="line 16: the file ends inside a text"):
        assert len(read(LOCA + ISPT + samples[:-4])["z"]) == 2
    assert "last group has no data" in read(LOCA + ISPT + samples.split('"DATA"')[0]).notes[0]
