"""Arrays and files whose numbers are not what they seem."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rfjax as rf

DAYS = np.array(["2024-01-01", "NaT"], "datetime64[D]")


@pytest.mark.parametrize(
    "points",
    [
        DAYS,
        DAYS - DAYS[0],
        pd.to_datetime(["2024-01-01", "2024-01-02"]),
        pd.to_datetime(["2024-01-01", "2024-01-02"], utc=True),
        pd.DataFrame({"x": [1.0, 2.0], "t": DAYS.astype("datetime64[ns]")}),
        [datetime.date(2024, 1, 1)] * 2,
    ],
)
def test_dates_are_refused_with_the_cure(points):
    with pytest.raises(TypeError, match="dates or durations.*timedelta64"):
        rf.Observations(points, [1, 2])


@pytest.mark.parametrize(
    "values",
    [
        list(np.ma.masked_equal([[1, -9999], [-9999, 4]], -9999)),
        pd.DataFrame({"a": pd.array([1, pd.NA], "Int64"), "b": pd.array([pd.NA, 4], "Float64")}),
    ],
)
def test_masks_and_na_are_gaps(values):
    np.testing.assert_array_equal(
        rf.Observations([0, 1], values).values, [[1, np.nan], [np.nan, 4]]
    )


@pytest.mark.parametrize("stale", [True, False])
def test_formulas_that_were_never_calculated(tmp_path, stale):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in (["x", "qc"], [0, 0], [1, "=A3-1"]):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = stale
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():  # store a result of 0, as XlsxWriter does
            content = source.read(name).replace(b"<v />", b"<v>0</v>")
            target.writestr(name, content.replace(b"<v></v>", b"<v>0</v>"))
    if stale:
        with pytest.raises(ValueError, match="line 3.*no saved result"):
            rf.read_observations(path, "qc")
    else:
        assert rf.read_observations(path, "qc").values.tolist() == [[0], [0]]
