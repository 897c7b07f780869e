"""Whatever happens to a file of the compile cache, the next process rebuilds it."""

import sys
import uuid

import pytest

from pmhmc.estimators import generated
from pmhmc.numerics import cache
from pmhmc.numerics.routines import Routine
from pmhmc.numerics.structs import Lanes1, Struct

DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: b"\xff\xfe\x00garbage" * 50,
    "one byte": lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
}


class Unused(Struct):
    numbers: Lanes1


def halve(_: Unused, number: int) -> float:
    return number / 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for module in (cache, generated):
        monkeypatch.setattr(module, "cache_folder", lambda: tmp_path)
    return tmp_path


def was_loaded():
    routine = Routine(halve)
    assert routine.bind(None)(7) == 3.5
    return routine.compile().cache_hits == 1


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "checksum"])
def test_damaged_machine_code_is_rebuilt_once(folder, pattern, damage):
    assert not was_loaded()
    (path,) = folder.rglob(pattern)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not was_loaded()
    assert was_loaded()


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_generated_module_is_written_again(folder, monkeypatch, damage):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    source = f"# {uuid.uuid4()}\nANSWER = 1234567890123\n"
    del sys.modules[generated._load(source).__name__]
    for path in folder.rglob("*.py*"):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert generated._load(source).ANSWER == 1234567890123
    (path,) = folder.rglob("*.py*")
    assert path.read_text() == source
