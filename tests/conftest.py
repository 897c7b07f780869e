import json
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

REPOSITORY = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A shell starts background jobs with SIGINT ignored, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def outside_data():
    """The folder of data sets that the repository may not carry."""
    folder = Path(os.environ.get("PMHMC_DATA", REPOSITORY.parent / "shared" / "data"))
    if not (folder / "references.json").exists():
        pytest.skip("the real data sets are absent; set PMHMC_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def references(outside_data):
    return json.loads((outside_data / "references.json").read_text())
