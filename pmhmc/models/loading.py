"""Models from mappings, as configs write them."""

import inspect
from collections.abc import Mapping
from typing import Any

from pmhmc.data import read_table
from pmhmc.docstrings import listing
from pmhmc.errors import InputError, suggest
from pmhmc.models.base import Model
from pmhmc.models.choice.mixed_logit import MixedLogit
from pmhmc.models.diffraction import Diffraction
from pmhmc.models.g_and_k import GAndK
from pmhmc.models.gaussian import Gaussian
from pmhmc.models.mixed.glmm import GLMM
from pmhmc.models.mixed.mixture_glmm import MixtureGLMM
from pmhmc.user_files import load_module

KINDS: dict[str, type[Model]] = {
    model.kind: model for model in (Gaussian, Diffraction, MixtureGLMM, GLMM, MixedLogit, GAndK)
}


def _model_class(kind: Any) -> type[Model]:
    if not isinstance(kind, str) or ":" not in kind:
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(
                f"There is no model of kind {kind!r}. {suggest(kind, KINDS)} "
                "Your own is written as path/to/file.py:Name."
            )
        return KINDS[kind]
    place, name = kind.rsplit(":", 1)
    module = load_module(place)
    models = {
        key: item
        for key, item in inspect.getmembers(module)
        if isinstance(item, type) and issubclass(item, Model)
    }
    if name not in models:
        raise InputError(f"{place} has no model class {name!r}. {suggest(name, models)}")
    if missing := sorted(models[name].__abstractmethods__):
        raise InputError(f"{kind} must define {' and '.join(missing)}.")
    return models[name]


def _check_arguments(function: Any, arguments: Mapping[str, Any], what: str) -> None:
    accepted = inspect.signature(function).parameters
    if not any(item.kind == item.VAR_KEYWORD for item in accepted.values()):
        for key in arguments:
            if key not in accepted:
                raise InputError(f"{what} has no argument {key!r}. {suggest(key, accepted)}")
    for key, item in accepted.items():
        is_named = item.kind not in (item.VAR_KEYWORD, item.VAR_POSITIONAL)
        if is_named and item.default is item.empty and key not in arguments:
            raise InputError(f"{what} needs the argument {key!r}.")


@listing("kinds", {kind: f"`pmhmc.models.{model.__name__}`" for kind, model in KINDS.items()})
def load_model(spec: Mapping[str, Any]) -> Model:
    """Build a model from a mapping, as a config does.

    Parameters
    ----------
    spec : mapping
        `kind`, and the arguments of that kind's class. `read` may hold options for the data file:
        `sep`, `decimal`, `encoding`, `sheet` and `missing`. The kind is "path/to/file.py:Name"
        or "package.module:Name" for a class of your own, or one of:

        {kinds}

    Returns
    -------
    Model
        Ready for `sample`.

    Raises
    ------
    InputError
        If the kind or an argument is unknown or missing, or if the model refuses them.

    Examples
    --------
    >>> import pmhmc
    >>> pmhmc.load_model({"kind": "gaussian", "simulate": {"seed": 1, "n_groups": 20}})
    <Gaussian: 20 rows, 20 groups, 1 parameters>
    """
    if not isinstance(spec, Mapping) or "kind" not in spec:
        raise InputError(f"A model is a mapping with a kind: one of {', '.join(KINDS)}.")
    arguments = dict(spec)
    kind, read = arguments.pop("kind"), arguments.pop("read", None)
    model_class = _model_class(kind)
    _check_arguments(model_class, arguments, f"The model {kind}")
    if read is not None:
        if not isinstance(read, Mapping) or "data" not in arguments:
            raise InputError('read takes options for the data file, as in {decimal: ","}.')
        _check_arguments(read_table, {"source": None, **read}, "read")
        arguments["data"] = read_table(arguments["data"], **read)
    return model_class(**arguments)
