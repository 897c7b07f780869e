"""Check a part of a config against its schema, and put the first complaint in plain words."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from pmhmc.errors import suggest
from pmhmc.grid.config import schema
from pmhmc.grid.config.document import Document, Place

Schema = TypeVar("Schema", bound=BaseModel)


class _EitherReference(schema.WrittenReference, schema.ReferenceFile):
    """Only for its keys, which a misspelt one is compared with."""


_CLOSED_SECTIONS: dict[str | int, type[BaseModel]] = {
    "limits": schema.Limits,
    "studies": schema.Study,
    "reference": _EitherReference,
}
_EXPECTED = {
    "dict_type": "a mapping (key: value)",
    "model_type": "a mapping (key: value)",
    "string_type": "text",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
}


def validated(
    form: type[Schema], content: Any, document: Document, at: Place, is_one_value: bool = False
) -> Schema:
    """With `is_one_value`, only the value written at `at` can be at fault."""
    try:
        return form.model_validate(content)
    except ValidationError as errors:
        # A misspelt key is the likely cause of any other complaint.
        error = min(errors.errors(), key=lambda error: error["type"] != "extra_forbidden")
    place, kind = error["loc"], error["type"]
    if kind == "extra_forbidden":
        parent = place[0] if place[0] == "studies" else place[-2] if len(place) > 1 else None
        section = form if parent is None else _CLOSED_SECTIONS[parent]
        message = f"unknown key {place[-1]!r}. {suggest(place[-1], section.model_fields)}"
    elif kind == "missing":
        message = "this key is missing. Add it."
    elif kind == "value_error":
        message = f"{error['ctx']['error']}."
        if message.startswith("`budget`"):  # a complaint about a whole section
            place = (*place, "budget")
    else:
        expected = "a whole number" if kind.startswith("int_") else _EXPECTED.get(kind)
        expected = expected or error["msg"].replace("Input should be", "a value")
        found = "nothing" if error["input"] is None else repr(error["input"])
        message = f"expected {expected}, but found {found}."
    raise document.mistake(at if is_one_value else (*at, *place), message)
