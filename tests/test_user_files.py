"""A user's file with the files beside it: what is loaded, and what counts as part of it."""

import json
import sys

import pytest

from pmhmc import InputError
from pmhmc.user_files import load_object, sources_of

MAIN = """
import helper
from tools import deep

def values():
    import bare.late
    from tools.deep import VALUE
    return helper.VALUE, deep.VALUE, VALUE, bare.late.VALUE
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def project(folder, value):
    files = {
        "main.py": MAIN,
        "helper.py": f"VALUE = {value}",
        "tools/__init__.py": "",
        "tools/deep.py": "from .deeper import VALUE",
        "tools/deeper.py": "from helper import VALUE",
        "tools/unused.py": "",
        "bare/late.py": f"VALUE = {value}",
        "unrelated.py": "raise SystemExit",
    }
    write(folder, files)
    return str(folder / "main.py")


def test_two_folders_do_not_mix_and_an_edit_is_seen(tmp_path):
    first, second = (load_object(f"{project(tmp_path / str(n), n)}:values") for n in (1, 2))
    assert load_object(f"{tmp_path}/1/main.py:values") is first
    edited = load_object(f"{project(tmp_path / '1', 3)}:values")
    assert [first(), second(), edited()] == [(1,) * 4, (2,) * 4, (3,) * 4]
    assert not {"helper", "tools", "bare"} & sys.modules.keys()


def test_the_digest_follows_what_is_imported_and_nothing_else(tmp_path):
    place = project(tmp_path / "a", 1)
    before = sources_of(place)
    assert sources_of(project(tmp_path / "b", 1)).digest == before.digest
    for file in list((tmp_path / "a").rglob("*.py")):
        text = file.read_text()
        file.write_text(text + "\n# edited")
        assert (sources_of(place).digest == before.digest) == file.stem.startswith("un"), file
        file.write_text(text)


def test_libraries_are_not_hidden_by_a_wrapper_or_a_bare_folder(tmp_path):
    text = "import json, csv, pmhmc\nfound = json, csv.reader, pmhmc.sample"
    write(tmp_path, {"json.py": text, "csv/data.txt": "", "pmhmc/__init__.py": ""})
    assert load_object(f"{tmp_path}/json.py:found")[0] is json


def test_an_importable_module_is_loaded_again_after_an_edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    write(tmp_path, {"own_kit/__init__.py": "", "own_kit/walk.py": "from .scale import SCALE"})
    for scale in (1, 2):
        write(tmp_path, {"own_kit/scale.py": f"SCALE = {scale}"})
        assert load_object("own_kit.walk:SCALE") == scale


def test_a_helper_that_numba_has_cached_survives_an_edit_to_the_main_file(tmp_path):
    helper = "import numba\n@numba.njit(cache=True)\ndef twice(x):\n    return 2 * x"
    write(tmp_path, {"helper.py": helper})
    for number in (1, 2):
        write(tmp_path, {"main.py": f"from helper import twice\nVALUE = twice({number})"})
        assert load_object(f"{tmp_path}/main.py:VALUE") == 2 * number


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({}, "main.py does not exist"),
        ({"main.py": "class Walks: ..."}, "has no 'Walk'. Did you mean 'Walks'"),
        ({"main.py": "import lost"}, "No module named 'lost'"),
        ({"main.py": "import helper", "helper.py": "\ndef"}, r"SyntaxError.*helper.py, line 2"),
    ],
)
def test_mistakes(tmp_path, files, words):
    write(tmp_path, files)
    with pytest.raises(InputError, match=words):
        load_object(f"{tmp_path}/main.py:Walk")
