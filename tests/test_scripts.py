"""The long checks are run by hand. This is what they must do when they fail."""

import importlib
import os
import tempfile

import pytest

from tests.grid.support import REPOSITORY


def test_a_failed_slurm_check_keeps_the_daemons_logs(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(REPOSITORY / "scripts")
    check = importlib.import_module("check_slurm")

    def start_a_daemon_that_fails(state):
        state.mkdir()
        with check.daemon(state, "sh", "-c", "echo no key; exec sleep 60"):
            check.wait_until((state / "sh.log").read_text, "its complaint")
            check.require(False, "no node came up")

    monkeypatch.setattr(check, "one_node_slurm", start_a_daemon_that_fails)
    for needless in ("run_to_the_end", "draws_hash"):
        monkeypatch.setattr(check, needless, lambda _: None)
    monkeypatch.setattr(check.shutil, "which", lambda name: name)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("PATH", os.environ["PATH"])  # the check adds to it
    with pytest.raises(SystemExit, match="no node came up"):
        check.main()
    (kept,) = tmp_path.iterdir()
    assert (kept / "state" / "sh.log").read_text() == "no key\n"
    assert str(kept) in capsys.readouterr().err
