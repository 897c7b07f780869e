"""Find the workflow and the configs: inside an installed package, or beside it in a checkout."""

from pathlib import Path

from pmhmc.errors import InputError, suggest

_PACKAGE = Path(__file__).parents[2]
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent
DEFAULT_CONFIG = "demo"


def find_config(name: str) -> Path:
    """A file of this name, or else the shipped config."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    shipped = {path.stem: path for path in sorted((SHIPPED / "configs").glob("*.yaml"))}
    if name in shipped:
        return shipped[name]
    nearby = [str(each) for each in path.parent.glob("*.y*ml")]
    raise InputError(
        f"{name} is neither a file nor a shipped config. {suggest(name, [*shipped, *nearby])}"
    )
