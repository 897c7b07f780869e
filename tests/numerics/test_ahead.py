"""Other processes fill the cache that this one reads, and none outlives the compiling."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import psutil
from pmhmc.numerics.ahead import compiled_ahead
from pmhmc.samplers import blend, chain, batches

modules = [each.__name__ for each in (blend, chain, batches)]
children = psutil.Process().children
with compiled_ahead(modules, 1):
    assert not children()
with compiled_ahead(modules, 8):
    assert len(children()) == 1
assert not children()
with compiled_ahead(modules, 8):
    psutil.wait_procs(children())
assert blend._iterate.compile().cache_hits == batches.evaluate_batch.compile().cache_hits == 1
with compiled_ahead(modules, 8):
    assert not children()
"""


@pytest.mark.slow
def test_with_a_relative_cache_and_a_users_file_named_as_a_library(tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemExit")
    variables = {"PMHMC_CACHE": "cache", "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-P", "-c", PROGRAM]
    subprocess.run(command, cwd=tmp_path, env=os.environ | variables, check=True)
