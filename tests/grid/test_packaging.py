import tomllib

import yaml

from tests.grid.support import REPOSITORY


def test_the_conda_environment_lists_what_the_package_needs():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((REPOSITORY / "environment.yml").read_text())["dependencies"]
    needed = [f"python{project['requires-python']}", *project["dependencies"], "pip"]
    assert sorted(listed) == sorted(needed)
