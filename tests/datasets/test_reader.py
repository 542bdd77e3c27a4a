import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riskzoo as rz

pytestmark = pytest.mark.filterwarnings("error::riskzoo.DataWarning")
CLEAN = pd.DataFrame(
    {
        "name": ["Müller AG", 'Smith, "J"; Co', "Café Noir", None],
        "date": pd.to_datetime(["2020-01-15", "2020-02-03", "2020-03-04", "2020-12-01"]),
        "Net Return": [1250000.5, -0.25, np.nan, 4300.0],
        "pd": [0.012, 0.0007, 0.25, 0.07],
        "count": [1, 2000, 30, 4],
        "listed": [True, False, False, True],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "table"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rz.read_table(path, **options)

    return read


def spelled(sep=",", **spellings):
    changes = {name.replace("_", " "): spell for name, spell in spellings.items()}
    changed = {name: CLEAN[name].map(spell, na_action="ignore") for name, spell in changes.items()}
    return CLEAN.assign(**changed).to_csv(index=False, sep=sep)


def german(text):
    return text.translate(str.maketrans(",.", ".,"))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


ROWS = [list(CLEAN.columns), *CLEAN.astype(object).to_numpy().tolist()]
SAME = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "tabs": spelled("\t"),
    "declared separator": "sep=|\n" + spelled("|"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
    "thousands": spelled(Net_Return="{:,}".format, count="{:,}".format),
    "german thousands": spelled(
        ";",
        Net_Return=lambda x: german(f"{x:,}"),
        pd=lambda x: german(f"{x}"),
        count=lambda x: german(f"{x:,}"),
    ),
    "spaced thousands": spelled(Net_Return=lambda x: f"{x:,}".replace(",", "\u202f")),
    "accounting": spelled(Net_Return=lambda x: f"${x:,.2f}" if x > 0 else f"(${-x})"),
    "percent": spelled(pd=lambda x: f"{100 * x:.2f} %"),
    "titles": "Loan book\nAs of:,2020-12-31\n\n" + CSV,
    "padded titles": "Loan book,,,,,\n,,,,,\n" + CSV,
    "empty rows": CSV.replace("\n", "\n\n,,,,,\n"),
    "empty columns": "".join(f",{line},\n" for line in CSV.splitlines()),
    "padded names": CSV.replace("date,Net Return", " date , Net\u00a0Return  "),
    **{f"missing as {x}": CLEAN.to_csv(index=False, na_rep=x) for x in ("NA", "#N/A", "null", "-")},
    **{
        f"dates as {style}": CLEAN.to_csv(index=False, date_format=style)
        for style in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%Y/%m/%d",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%m/%d/%Y %I:%M %p",
        )
    },
    "parquet": CLEAN.to_parquet(),
    "excel": workbook(Loans=ROWS),
    "excel with titles": workbook(Notes=[["See over"]], Loans=[[], ["Loan book"], [], *ROWS]),
}


@pytest.mark.parametrize("form", SAME)
def test_equals_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(SAME[form]), CLEAN, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.encode("cp1252"), "read as cp1252.*Müller"),
        (CSV + "\nSource: the ledger\n", "Line 7.*note"),
        (CSV + "Total,,1254300.25,,2035,\n", "Line 6.*total"),
        (CSV + CSV.splitlines()[0], "repeats the header"),
        (CSV.replace("listed\n", "listed\n,,EUR,fraction,,\n"), "Line 2.*units"),
        (CLEAN.to_csv(index=False, date_format="%d/%m/%y"), "two-digit years"),
    ],
)
def test_announces_what_it_assumed_or_left_out(read, content, message):
    with pytest.warns(rz.DataWarning, match=message):
        pd.testing.assert_frame_equal(read(content), CLEAN)


@pytest.mark.filterwarnings("error")
def test_months_are_not_taken_for_two_digit_years(read):
    months = read("month,claims\n2023-01,4\n2024-02,7\n")["month"]
    assert months.tolist() == [pd.Timestamp("2023-01-01"), pd.Timestamp("2024-02-01")]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Сбербанк России", "Московская биржа"]),
        ("cp1250", ["Spółka Łódź", "Małopolski Węgiel"]),
    ],
)
def test_other_code_pages(read, encoding, names):
    content = pd.DataFrame({"name": names, "x": [1, 2]}).to_csv(index=False).encode(encoding)
    with pytest.warns(rz.DataWarning, match=encoding):
        assert read(content)["name"].tolist() == names
    assert read(content, encoding=encoding)["name"].tolist() == names


@pytest.mark.parametrize(
    ("content", "option", "readings"),
    [
        (
            "x,y\n03/04/2020,1\n",
            "dayfirst",
            {True: pd.Timestamp("2020-04-03"), False: pd.Timestamp("2020-03-04")},
        ),
        ('x,y\n"1,234",a\n', "decimal", {".": 1234, ",": 1.234}),
        ("x;y\n1.234;a\n", "decimal", {".": 1.234, ",": 1234}),
        ("x\n1,234\n5,678\n", "decimal", {".": 1234, ",": 1.234}),
        (workbook(A=[["x", "y"], [1, 2]], B=[["x", "y"], [3, 4]]), "sheet", {"A": 1, "B": 3}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, option, readings):
    with pytest.raises(rz.InputError, match=f"{option}="):
        read(content)
    for value, expected in readings.items():
        assert read(content, **{option: value})["x"][0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2\n", "more than one column named 'a'"),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", "Line 4.*3 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n', "Line 3.*quote"),
        ("1.5,2\n3.5,4\n", "header=0"),
        ("a,b\n5%,1\n0.07,2\n", "'0.07' on line 3 among percentages"),
        ("a,b\n$5,1\n€7,2\n", "mixes currencies"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 3, "not a CSV"),
        ("<html>\n<table></table>", "HTML"),
        (CLEAN.to_parquet()[:-30], "damaged"),
        (workbook(Loans=ROWS)[:-200], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "binary",
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(rz.InputError, match=message):
        read(content)


def test_cells_that_only_look_like_something_else(read):
    table = read(
        "zip,iban,cover,big\n01234,12345678901234567890,None,9007199254740993\n98765,2,Full,\n"
    )
    assert table.iloc[0].tolist() == ["01234", "12345678901234567890", "None", 9007199254740993]
    assert read("id,x\n1,2\n", text=["id"])["id"][0] == "1"
    assert list(read("firm,2019,2020\nA,1,2\nB,3,4\n")) == ["firm", "2019", "2020"]
    assert list(read("Date:,2020-12-31\n\nname,x\na,1\nb,2\nc,3\n")) == ["name", "x"]
    assert list(read(",x\n0,1.5\n1,2.5\n")) == ["column_1", "x"]
    assert read("1.5,2\n3.5,4\n", header=0)["column_1"].tolist() == [1.5, 3.5]
    assert read("x,y\n-999,1\n2,1\n", na_values=["-999"])["x"].isna().tolist() == [True, False]
    with pytest.warns(rz.DataWarning, match="kept as a code"):
        assert read("country,x\nNA,1\nDE,2\n")["country"][0] == "NA"
    with pytest.warns(rz.DataWarning, match="'about 3' on line 4 among numbers"):
        assert read("x,y\n1,a\n2,b\nabout 3,c\n")["x"][0] == "1"
    with pytest.warns(rz.DataWarning, match="'2020-02-30' on line 3 among dates"):
        read("x,y\n2020-01-01,a\n2020-02-30,b\n")
    with pytest.warns(rz.DataWarning, match="line 3, have fewer cells"):
        read("a,b,c\n1,2,3\n4,5\n")


def test_a_workbooks_own_numbers_do_not_follow_its_typed_ones(read):
    table = read(workbook(A=[["x", "y"], [1.234, 1], ["2,5", 2]]))
    assert table["x"].tolist() == [1.234, 2.5]


def test_times_keep_their_instant(read):
    found = read("t,x\n2020-03-28T12:00:00+01:00,1\n2020-03-29T12:00:00+02:00,2\n")["t"]
    assert found.tolist() == [pd.Timestamp("2020-03-28 11:00Z"), pd.Timestamp("2020-03-29 10:00Z")]


def test_a_missing_or_oversized_file(read, monkeypatch, tmp_path):
    with pytest.raises(rz.InputError, match="No such file"):
        rz.read_table(tmp_path / "absent.csv")
    packed = pd.DataFrame({"x": np.zeros(100_000)}).to_parquet()
    monkeypatch.setattr(rz.limits, "file_bytes", 10_000)
    for content in (CSV * 100, packed, workbook(Loans=ROWS)):
        with pytest.raises(rz.LimitError, match=r"about .* kB.*limits\.file_bytes"):
            read(content)


@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False), st.integers(-(10**9), 10**9), st.dates()),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")]),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_any_table_is_read_exactly_or_refused_as_ambiguous(
    read, rows, marks, style, encoding, grouped
):
    rows = [(x, n, pd.Timestamp(1950 + d.year % 100, d.month, min(d.day, 28))) for x, n, d in rows]
    table, (sep, decimal) = pd.DataFrame(rows, columns=["x", "n", "when"]), marks

    def spell(number):
        text = f"{number:,}" if grouped else repr(number)
        return german(text) if decimal == "," else text

    written = table.assign(x=table["x"].map(spell), n=table["n"].map(spell))
    content = written.to_csv(index=False, sep=sep, date_format=style).encode(encoding)
    try:
        found = read(content)
    except rz.InputError as error:
        assert "decimal=" in str(error) or "dayfirst=" in str(error)
        found = read(content, decimal=decimal, dayfirst=style.startswith("%d"))
    pd.testing.assert_frame_equal(found, table, check_exact=True)


@given(st.binary(max_size=60) | st.text('ab1,;"\n\t.-/% ', max_size=40))
def test_any_content_gives_a_table_or_our_own_error(read, content):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rz.DataWarning)
        try:
            assert len(read(content).columns)
        except rz.InputError as error:
            assert "table" in str(error)
