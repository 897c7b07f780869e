"""References on disk, keyed by the data and by the code that computes them."""

import ast
import hashlib
import json
import os
from dataclasses import asdict
from functools import cache
from pathlib import Path

from calibration.design import Design
from calibration.posterior import Posterior
from calibration.reference import Reference, compute_reference

DEFAULT_FOLDER = Path(__file__).parent.parent / "results" / "calibration"
REFERENCE_MODULES = (
    "design",
    "families",
    "frames",
    "likelihood",
    "mixture",
    "modes",
    "posterior",
    "reference",
)


@cache
def _code() -> str:
    """Return the reference's source, without its comments and layout."""
    paths = [Path(__file__).with_name(f"{name}.py") for name in REFERENCE_MODULES]
    return "".join(ast.unparse(ast.parse(path.read_text("utf-8"))) for path in paths)


def _key(design: Design) -> str:
    labels = (design.family, list(design.fixed), list(design.random), design.correlated)
    digest = hashlib.sha256(f"{_code()}{labels}".encode())
    for array in (design.y, design.trials, design.X, design.Z, design.groups):
        digest.update(array.tobytes())
    return digest.hexdigest()[:32]


def cached_reference(design: Design, folder: Path = DEFAULT_FOLDER) -> Reference:
    """Return the design's reference from the folder, computing and storing it if need be."""
    path = folder / f"{_key(design)}.json"
    if path.exists():
        return Reference(**json.loads(path.read_text()))
    reference = compute_reference(Posterior(design))
    folder.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.part")
    draft.write_text(json.dumps(asdict(reference), indent=1))
    draft.replace(path)
    return reference
