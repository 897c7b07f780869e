import errno
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmhmc.grid.store import files
from pmhmc.grid.store.cells import CellStore, Record

DRAWS = np.arange(12.0).reshape(6, 2)
SEALED = Record({"status": "ok"}, {"draws": DRAWS}).sealed("key")


def test_a_record_reads_back_and_opens_in_plain_numpy(tmp_path):
    store = CellStore(tmp_path)
    store.write("key", SEALED)
    assert store.read("key").facts == {"format_version": 1, "status": "ok"}
    np.testing.assert_array_equal(store.read("key").arrays["draws"], DRAWS)
    with np.load(tmp_path / "key.npz") as archive:
        np.testing.assert_array_equal(archive["draws"], DRAWS)


@given(st.integers(0, len(SEALED) - 1), st.integers(0, 7))
def test_any_flipped_bit_or_lost_tail_is_detected(tmp_path_factory, position, bit):
    store = CellStore(tmp_path_factory.getbasetemp())
    flipped = bytearray(SEALED)
    flipped[position] ^= 1 << bit
    for damaged in (flipped, SEALED[:position]):
        store.write("key", damaged)
        assert store.is_damaged("key")
        assert store.read("key") is None


def test_another_cells_file_is_not_accepted(tmp_path):
    CellStore(tmp_path).write("other", SEALED)
    assert not CellStore(tmp_path).holds("other")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch):
    store = CellStore(tmp_path)
    store.write("key", SEALED)
    monkeypatch.setattr(files.uuid, "uuid4", lambda: files.uuid.UUID(int=0))
    (tmp_path / f"{'0' * 32}.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"key\.npz") as caught:
        store.write("key", b"new")
    assert caught.value.errno == errno.ENOSPC
    assert store.holds("key")
    assert [path.name for path in tmp_path.iterdir()] == ["key.npz"]


@pytest.mark.parametrize("can_swap", [True, False])
def test_a_folder_is_replaced_whole(tmp_path, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr(files, "_swap", lambda *_: False)
    for name in ("old", "new"):
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}.txt").touch()
    files.replace_folder(tmp_path / "new", tmp_path / "old")
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "old", tmp_path / "old" / "new.txt"]
