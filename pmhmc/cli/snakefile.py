"""Read from Snakemake what it was asked for: which config, and in which environment."""

import os
import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pmhmc
from pmhmc.cli._options import data_paths
from pmhmc.errors import InputError
from pmhmc.grid.config.loading import Request
from pmhmc.grid.config.shipped import DEFAULT_CONFIG, find_config
from pmhmc.grid.store.files import digest, write_atomically

# A config's paths are relative to its file, so keys that come with none get one that is here.
_EMPTY_CONFIG = Path(".pmhmc-module.yaml")
_EMPTY_CONFIG_TEXT = b"{}  # pmhmc's config comes from the workflow that uses it. Safe to delete.\n"
_QUIET_IN_PROFILE = {"RULES", "PROGRESS", "HOST"}


class Wishes(NamedTuple):
    request: Request
    show_tables: bool


def read_wishes(workflow: Any, config: dict[str, Any]) -> Wishes:
    """`workflow` and `config` are the Snakefile's globals."""
    settings = workflow.config_settings
    if len(workflow.included_stack) > 1:
        files, keys = _given_by_another_workflow(workflow, config)
    else:
        # The merged `config` is of no use: it has lost duplicate keys, lines and paths.
        files, keys = list(settings.configfiles), dict(settings.config or {})
    files += [keys.pop("file")] if "file" in keys else []
    if len(files) > 1:
        raise InputError("give one config file. To change single keys, add --config KEY=VALUE.")
    show_tables = str(keys.pop("tables", False)).lower() in ("true", "yes", "1")
    data = keys.pop("data", {})
    if not isinstance(data, dict):
        data = data_paths(map(str, data if isinstance(data, list) else [data]))
    if "name" in keys:
        keys["name"] = str(keys["name"])
    file = find_config(str(files[0]) if files else DEFAULT_CONFIG)
    return Wishes(Request(str(file), data, keys), show_tables)


def _given_by_another_workflow(workflow: Any, config: dict[str, Any]) -> tuple[list[Any], Any]:
    """The config files and keys of a module, or of a Snakefile that is included."""
    from snakemake.common.configfile import load_configfile
    from snakemake.utils import update_config

    modifier = workflow.modifier
    if modifier.path_modifier.replace_prefix("results/grid") != "results/grid":
        raise InputError(
            "pmhmc writes to results/NAME, so its module takes no `prefix` or `replace_prefix`. "
            "Give the config a `name` instead."
        )
    if "file" in config:
        return [], _plain(config)
    if "models" not in config:
        raise InputError(
            "the workflow that uses pmhmc gave it no grid. Give the module "
            '`config: {"file": "grid.yaml"}`, or a config with `models` and `methods`.'
        )
    overrides = dict(workflow.config_settings.config or {})
    for file in workflow.configfiles:
        content = load_configfile(file)
        update_config(content, overrides)
        if content == config:
            return [file], overrides
    write_atomically(_EMPTY_CONFIG, _EMPTY_CONFIG_TEXT)
    return [_EMPTY_CONFIG], {"name": modifier.namespace or "grid"} | _plain(config)


def _plain(value: Any) -> Any:
    """A Snakefile may write a config with paths, tuples and ranges."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def python_command(workflow: Any) -> str:
    """What starts Python in a rule: this one, or with `--sdm conda` that of the rule's `conda`."""
    if "CONDA" in {method.name for method in workflow.deployment_settings.deployment_method}:
        return f"PYTHONPATH={shlex.quote(str(_folder_with_pmhmc_alone()))} python"
    # Quoted here, as cmd.exe finds no program whose quotes are escaped in Snakemake's way.
    return f'"{sys.executable}"' if os.name == "nt" else shlex.quote(sys.executable)


def _folder_with_pmhmc_alone() -> Path:
    """The environment has only the libraries, which pmhmc's neighbours here must not hide."""
    package = Path(pmhmc.__file__).resolve().parent
    folder = Path(".snakemake", "pmhmc", digest(str(package))).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        (folder / "pmhmc").symlink_to(package, target_is_directory=True)
    return folder


def let_a_dry_run_speak(workflow: Any) -> None:
    """The profile hides the list of rules, which is all that a dry run is for."""
    output = workflow.output_settings
    if output.dryrun and {each.name for each in output.quiet or ()} == _QUIET_IN_PROFILE:
        output.quiet.clear()
