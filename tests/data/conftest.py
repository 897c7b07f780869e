import pytest


def pytest_collection_modifyitems(items):
    """A warning about data is part of the answer, so tests here must expect each one."""
    for item in items:
        if item.path.parent.name == "data":
            item.add_marker(pytest.mark.filterwarnings("error::pmhmc.errors.DataWarning"))


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes as a file, and return its path."""

    def save(content, name="trial.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
