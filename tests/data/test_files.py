"""Every way of saving one table gives the same arrays, and a broken file says where it broke."""

import bz2
import gzip
import io
import lzma
import pickle
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmhmc.data import read_table
from pmhmc.errors import DataWarning, InputError

CLEAN = "site,cured,dose\nb10,1,0.5\nb2,0,-1.25\nb10,0,1234.5\na,1,3\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *BODY = CLEAN.splitlines()


def lines(*rows):
    return "\n".join(rows) + "\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


FRAME = pd.read_csv(io.StringIO(CLEAN))
CELLS = [list(FRAME.columns), *FRAME.to_numpy().tolist()]
SPELLINGS = {
    "clean": CLEAN,
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": lines(*("".join(f"{c:>9}" for c in row.split(",")) for row in [HEADER, *BODY])),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "declared separator": "sep=;\n" + EUROPEAN,
    "comma thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "point thousands": EUROPEAN.replace("1234", "1.234"),
    "space thousands": EUROPEAN.replace("1234", "1\u202f234"),
    "apostrophe thousands": CLEAN.replace("1234", "1'234"),
    "typographic minus": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("0.5", "+5E-01"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 little end": CLEAN.encode("utf-16-le"),
    "utf-16 big end": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "legacy title": ("Étude\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n") + ",,\n  \n",
    "titles": "Trial 7\nExported today, by me\n\n" + CLEAN,
    "padded title": "Trial 7,,\nVersion,2,\n,,\n" + CLEAN,
    "title with commas": "Trial 7, wave 2, final\n" + EUROPEAN,
    "title as wide as the table": "Trial, second wave, final\n\n" + CLEAN,
    "title with commas above tabs": "Trial, two\t\t\n" + EUROPEAN.replace(";", "\t"),
    "semicolons in a note": lines(HEADER + ",note", *(row + ",a; b" for row in BODY)),
    "comments": lines("# sites, cures, doses", HEADER, BODY[0], "# checked", *BODY[1:]),
    "numpy header": "# " + CLEAN,
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "spare separator in rows": lines(HEADER, *(row + "," for row in BODY)),
    "spare separator in header": lines(HEADER + ",", *BODY),
    "index column": FRAME.to_csv(),
    "row names": lines(HEADER, *(f'"r{k}",{row}' for k, row in enumerate(BODY))),
    "write.table": lines(HEADER, *(f'"{k + 1}",{r}' for k, r in enumerate(BODY))).replace(",", " "),
    "padding": CLEAN.replace(",", " ,\u00a0 "),
    "a nul as padding": CLEAN.replace("b2", "b2\0"),
    "padded quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "capital header": lines(HEADER.upper(), *BODY),
    "yes and no": CLEAN.replace(",1,", ",Yes,").replace(",0,", ",NO,"),
    "true and false": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",false,"),
    "messy unused columns": lines(
        HEADER + ",note,note", *(row + ',"a ""b"",\nc;d",inf' for row in BODY)
    ),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "parquet": FRAME.to_parquet(),
    "xlsx": workbook(data=CELLS),
    "xlsx with a cover": workbook(
        cover=[["About"], ["A trial"]], data=[["Trial"], [], *([None, *row] for row in CELLS)]
    ),
}


def assert_is_the_trial(table):
    codes, labels = table.groups("site")
    assert (codes.tolist(), labels) == ([2, 1, 2, 0], ["a", "b2", "b10"])
    assert table.binary("cured").tolist() == [1, 0, 0, 1]
    assert table.numbers("dose").tolist() == [0.5, -1.25, 1234.5, 3]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_arrays(saved, spelling):
    table = read_table(saved(SPELLINGS[spelling]))
    assert_is_the_trial(table)
    assert_is_the_trial(pickle.loads(pickle.dumps(table)))


@pytest.mark.parametrize("footer", ["\nSource: us, 2024\n", "Source: us,,\n", "Total,2,1236.75\n"])
def test_notes_and_totals_are_left_out_with_a_warning(saved, footer):
    with pytest.warns(DataWarning, match="ignored the notes or totals from row [67]"):
        assert_is_the_trial(read_table(saved(CLEAN + footer)))


@pytest.mark.parametrize(
    "text",
    [
        "y\n1.5\n-2.25\n3\n",
        "y\n1,5\n-2,25\n3\n",
        'y\n"1,5"\n"-2,25"\n3\n',
        "My study\ny\n1,5\n-2,25\n3,0\n",
        "My study, final\n\ny\n1.5\n\n-2.25\n3\n",
        '"y"\n"1" 1.5\n"2" -2.25\n"3" 3\n',
        '"y"\n"1",1.5\n"2",-2.25\n"3",3\n',
        "y;\n1,5;\n-2,25;\n3;\n",
    ],
)
def test_a_single_column(saved, text):
    assert read_table(saved(text)).numbers("y").tolist() == [1.5, -2.25, 3]


@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20),
    form=st.sampled_from(["{!r}", "{:.17g}", "{:.25e}"]),
    sep_and_decimal=st.sampled_from([",.", "\t.", ";,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
)
def test_numbers_come_back_exactly(tmp_path_factory, values, form, sep_and_decimal, encoding):
    sep, decimal = sep_and_decimal
    path = tmp_path_factory.mktemp("exact") / "x.txt"
    rows = [f"a{sep}" + form.format(value).replace(".", decimal) for value in values]
    path.write_text(lines(f"g{sep}x", *rows), encoding=encoding)
    assert read_table(path).numbers("x").tolist() == values
    assert read_table({"x": values}).numbers("x").tolist() == values


@pytest.mark.filterwarnings("ignore::pmhmc.errors.DataWarning")
@given(st.lists(st.text('ab1.,;"\t #\n', max_size=12), max_size=6))
def test_any_text_is_read_or_refused_plainly(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("any") / "x.csv"
    path.write_text(lines(*rows))
    try:
        table = read_table(path)
        for name in table.columns:
            kept = table.complete([name])
            assert len(kept.groups(name)[0]) == len(kept.numbers(name)) == len(kept)
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "has no rows of data"),
        ("1,2\n3,4\n", "has no header"),
        ("Title\n\n" + CLEAN.replace("b2,0,", "b2,"), "row 5: the row has 2 cells, but the header"),
        (CLEAN.replace("-1.25", "-1,25"), "row 3: the row has 4 cells.*quotes"),
        (CLEAN + "b2,yes", "row 6: the row has 2 cells"),
        (lines(HEADER, BODY[0], "Second wave", *BODY), "row 3: the row has 1 cell,"),
        (CLEAN.replace("-1.25", '"-1.25'), "row 3: a quote opens"),
        (CLEAN.replace(",3\n", ',"3\n') + "a,1,4\n", "row 5: a quote opens"),
        (CLEAN.replace("b10", '"b10'), "row 2: a quote opens"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged or incomplete"),
        (SPELLINGS["xlsx"][:-200], "damaged or incomplete"),
        (SPELLINGS["parquet"][:-20], "not a readable parquet"),
        (zipped(a=CLEAN, b=CLEAN), "archive of 2 files"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "old or password-protected Excel"),
        (bytes(range(256)) * 4, "not a text file"),
        ('[{"a": 1, "b": 2}]', "JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_broken_file_is_named_with_the_place(saved, content, message):
    with pytest.raises(InputError, match=f"trial.csv.*{message}"):
        read_table(saved(content))


def test_a_wrong_path_gets_a_suggestion(saved):
    path = saved(CLEAN)
    with pytest.raises(InputError, match=r"does not exist. Did you mean 'trial.csv'"):
        read_table(path.with_name("trail.csv"))
    with pytest.raises(InputError, match="Cannot read"):
        read_table(path.parent)


@pytest.mark.parametrize(
    "option",
    [
        {"sep": "::"},
        {"decimal": ";"},
        {"encoding": "nonsense"},
        {"sheet": "a"},
        {"encoding": "ascii"},
    ],
)
def test_a_bad_option_is_named(saved, option):
    with pytest.raises(InputError, match=next(iter(option))):
        read_table(saved("é\n" + CLEAN), **option)


def test_a_stated_separator(saved):
    assert_is_the_trial(read_table(saved(CLEAN.replace(",", ":")), sep=":"))
    assert_is_the_trial(read_table(saved(SPELLINGS["tabs"]), sep="tab"))


def test_a_guessed_code_page_is_reported_only_where_it_shows(saved):
    path = saved("town,y\nŁódź,1\nKraków,2\n".encode("cp1250"))
    assert read_table(path).numbers("y").tolist() == [1, 2]
    with pytest.warns(DataWarning, match="'encoding'"):
        assert read_table(path).groups("town")[0].tolist() == [1, 0]
    assert read_table(path, encoding="cp1250").groups("town")[1] == ["Kraków", "Łódź"]


def test_a_stray_byte_leaves_the_rest_in_utf8(saved):
    path = saved("town,y\nMalmö,1\nMalmö,2\n".encode() + "Malmö,3\n".encode("cp1252"))
    with pytest.warns(DataWarning, match="not UTF-8"):
        assert read_table(path).groups("town")[1] == ["Malmö"]


def test_sheets(saved):
    path = saved(workbook(first=[["x"], [1.234], [5]], second=[["T"], [], ["x"], [2], ["two"]]))
    assert read_table(path, sheet="first", decimal=",").numbers("x").tolist() == [1.234, 5]
    with pytest.raises(InputError, match="sheet 'second', column 'x', row 5: 'two'"):
        read_table(path, sheet=2).numbers("x")
    with pytest.raises(InputError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    with pytest.warns(DataWarning, match="tables on 2 sheets; the first, 'a'"):
        assert_is_the_trial(read_table(saved(workbook(a=CELLS, b=CELLS[:3]))))
