import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmhmc import InputError
from pmhmc.grid.config.document import read_document

CLEAN = "name: étude  # a comment\nmethods:\n  pm_hmc:\n    step_size: 0.001\nseeds: [1, 2]\n"
CONTENT = {"name": "étude", "methods": {"pm_hmc": {"step_size": 0.001}}, "seeds": [1, 2]}


def read(folder, content):
    path = folder / "config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_document(path, lambda place: place == ("name",)).content


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace(": ", ":\t").replace("\n", "\t\n"),
        CLEAN.replace(" ", "\N{NO-BREAK SPACE}"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("[1, 2]", "[01, 02]"),
        CLEAN.encode() + "# café".encode("cp1252"),
        "---\n" + CLEAN + "...\n",
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, saved):
    assert read(tmp_path, saved) == CONTENT


def test_keys_and_names_stay_as_written(tmp_path):
    content = read(tmp_path, "name: 1.10\nno: 010\n1.10: 1:30:00\n1.1: 2026-01-01\nnull: off")
    assert content == {
        "name": "1.10",
        "no": 10,
        "1.10": "1:30:00",
        "1.1": "2026-01-01",
        "null": False,
    }


def test_own_keys_override_merged_ones(tmp_path):
    content = read(tmp_path, "a: &paper {h: 1, L: 2}\nb: {h: 3, <<: *paper}")
    assert content["b"] == {"h": 3, "L": 2}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a:\n  b: 1\n  b: 2", r"line 3 \(a.b\): duplicate key 'b'; it is also on line 2"),
        ("a:\n  b: 1\n\tc: 2", "line 3.*spaces in place of tabs"),
        ("a: 1\nb: [1, 2", "line 2: this is not YAML"),
        ("a: {proposal: normal(0, 3)}", "use quotes"),
        ("a: [16, 1,024]", "thousands separator"),
        ("a: “prior”", "straight quotes"),
        ("a: 1\nb: café".encode("cp1252"), "line 2.*Save the file as UTF-8"),
        ("a: &a [*a]", "refers to itself"),
        (b"PK\x03\x04\x14\x00", "not a text file"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


@given(st.text("ab1.e-:,[]{}&*<!?'\"#|> \t\n", max_size=30))
def test_any_text_is_read_or_refused_by_name(tmp_path_factory, text):
    try:
        read(tmp_path_factory.getbasetemp(), text)
    except InputError as error:
        assert "config.yaml" in str(error)
