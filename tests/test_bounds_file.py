"""Bounds files as spreadsheets save them."""

import pytest

from ccactors import SettingError
from ccactors.cli.bounds_file import Variables, read_bounds

CLEAN = "name,lower,upper,start\nlängd,-5.5,1500,0.125\n007,0.001,2,1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = Variables(["längd", "007"], [(-5.5, 1500), (0.001, 2)], [0.125, 1])


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, encoding="utf-8", name="bounds.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_bounds(tmp_path / name)

    return save_and_read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding, caplog):
    assert read(CLEAN, encoding) == EXPECTED
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    "text",
    [
        EUROPEAN,
        "sep=;\r\n" + EUROPEAN.replace("1500", "1.500"),
        EUROPEAN.replace("1500", "1\N{NO-BREAK SPACE}500,00").replace("0,001", "1,00E-03"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n,,,,,\r\n"),
        CLEAN.replace("1500", '"1,500"').replace("-", "\N{MINUS SIGN}"),
        "Bounds, second try\n\n" + CLEAN + "# the end\n",
        "Start,Upper bound (mm),Unit,NAME,Min\n0.125,1500,mm,längd,-5.5\n1,2,mm,007,0.001",
    ],
)
def test_other_spellings(read, text):
    assert read(text) == EXPECTED


def test_names_and_starts_are_optional(read):
    assert read("lower,upper,start\n1,2,\n3,3") == Variables(["x0", "x1"], [(1, 2), (3, 3)], None)


def test_the_delimiter_settles_the_usual_decimal_mark(read):
    assert read("lower;upper\n0;1,250").bounds == read("lower,upper\n0,1.250").bounds == [(0, 1.25)]


def test_a_misspelt_column_is_pointed_out(read, caplog):
    assert read(CLEAN.replace("start", "strat")).start is None
    assert "strat" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("a,0,1", "no header"),
        ("name,lower,upper\n", "no variables"),
        ("lower,min,upper\n0,0,1", "row 1: several columns could be lower"),
        ("lower;upper\n0;1.250", r"row 2: '1.250' could be 1.25 or 1250.0"),
        ('lower,upper\n0,"1,250"', r"row 2: '1,250' could be 1250.0 or 1.25"),
        ("lower;upper\n0;1,5\n0;1.5", "row 3: '1.5' has another decimal mark"),
        ("lower,upper\n0,5,1,5", "row 2 has more cells"),
        ("title\n\n" + CLEAN + "c,#DIV/0!,1,1", "row 6: lower is '#DIV/0!'"),
        (CLEAN + "c,0,1e999,1", "row 4: upper is '1e999'"),
        (CLEAN + "c,0", "row 4: upper is empty"),
        (CLEAN + "c,2,1,1", "row 4: lower 2.0 is above upper 1.0"),
        (CLEAN + "c,0,1,", "row 4: start is empty"),
        (CLEAN + "c,0,1,2", "row 4: start is 2.0"),
        (CLEAN + "007,0,1,1", "row 4: the name '007' is used twice"),
        (CLEAN + ",0,1,1", "row 4: the name is empty"),
        (CLEAN + "Total,-5.499,1502,1.125", "row 4: 'Total' is the sum"),
    ],
)
def test_a_fault_is_named_with_its_row(read, text, message):
    with pytest.raises(SettingError, match=message):
        read(text)


def test_a_workbook_is_refused(read):
    with pytest.raises(SettingError, match="save the sheet as CSV"):
        read("PK", name="bounds.xlsx")
