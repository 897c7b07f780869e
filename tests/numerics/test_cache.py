"""Whatever happens to a file of the compile cache, the next process rebuilds it."""

import os
import shutil
import sys
import uuid
import warnings

import pytest
from numba.core.ccallback import CFunc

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
    del sys.modules[generated.load_source(source).__name__]
    for path in folder.rglob("*.py*"):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert generated.load_source(source).ANSWER == 1234567890123
    (path,) = folder.rglob("*.py*")
    assert path.read_text() == source


@pytest.fixture
def root(tmp_path, monkeypatch):
    """PMHMC_CACHE as a new process finds it, under a umask that shares every new folder."""

    def forget():
        for function in vars(cache).values():
            getattr(function, "cache_clear", lambda: None)()

    monkeypatch.setenv("PMHMC_CACHE", str(tmp_path / "cache"))
    forget()
    umask = os.umask(0)
    yield tmp_path / "cache"
    os.umask(umask)
    forget()


def generated_routine():
    source = f"# {uuid.uuid4()}\ndef third(_: 'Unused', n: int) -> float:\n    return n / 3\n"
    module = generated.load_source(source)
    module.Unused = Unused
    return Routine(module.third)


@pytest.mark.filterwarnings("error")
def test_the_cache_can_be_deleted_between_any_two_uses(root):
    routine = generated_routine()
    shutil.rmtree(root)
    assert routine.bind(None)(6) == 2
    shutil.rmtree(root)
    assert cache.remembered("entry", lambda: "text") == "text"
    shutil.rmtree(root)
    assert generated_routine().bind(None)(6) == 2
    shutil.rmtree(root)
    assert [was_loaded(), was_loaded()] == [False, True]


@pytest.mark.filterwarnings("error")
def test_the_cache_can_be_deleted_while_an_entry_is_made(root, monkeypatch):
    assert cache.remembered("entry", lambda: shutil.rmtree(root) or "text") == "text"
    compile_uncached = CFunc._compile_uncached
    monkeypatch.setattr(
        CFunc, "_compile_uncached", lambda self: shutil.rmtree(root) or compile_uncached(self)
    )
    assert [was_loaded(), was_loaded()] == [False, True]


@pytest.mark.parametrize("inner", [False, True])
@pytest.mark.parametrize("access", ["all", "sticky", "group", "owner"])
def test_a_cache_that_others_can_write_to_is_ignored_with_one_warning(root, access, inner):
    assert cache.remembered("entry", lambda: "theirs") == "theirs"
    assert not was_loaded()
    shared = cache.cache_folder() if inner else root
    shared.chmod({"all": 0o707, "sticky": 0o1777, "group": 0o770, "owner": 0o755}[access])
    if access in ("group", "owner"):
        if os.geteuid() != 0:
            pytest.skip("only root can give a folder away")
        os.chown(shared, *((-1, 54321) if access == "group" else (54321, -1)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert cache.remembered("entry", lambda: "ours") == "ours"
        assert not was_loaded()
    (warning,) = caught
    assert f"others can write to {shared}," in str(warning.message)
