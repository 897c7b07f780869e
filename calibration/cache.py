"""References on disk, keyed by the data and by the code that computes them."""

import ast
import hashlib
import json
import os
import pickle
from dataclasses import asdict
from functools import cache
from pathlib import Path

from calibration.crossed.chains import compute_chain_reference, needs_chains, suits_chains
from calibration.crossed.design import CrossedDesign
from calibration.crossed.posterior import CrossedPosterior
from calibration.crossed.reference import compute_crossed_reference
from calibration.design import Design
from calibration.posterior import AtanhPosterior
from calibration.reference import compute_reference
from calibration.structured.design import StructuredDesign
from calibration.structured.posterior import structured_posterior
from calibration.structured.reference import compute_structured_reference
from calibration.summary import Reference

DEFAULT_FOLDER = Path(__file__).parent.parent / "results" / "calibration"
REFERENCE_MODULES = (
    "compared",
    "design",
    "effects",
    "families",
    "frames",
    "importance",
    "likelihood",
    "links",
    "mixture",
    "modes",
    "own",
    "population",
    "posterior",
    "priors",
    "reference",
    "summary",
    "tied",
)
CROSSED_MODULES = (
    *REFERENCE_MODULES,
    "crossed/chains",
    "crossed/design",
    "crossed/posterior",
    "crossed/proposal",
    "crossed/reference",
)
STRUCTURED_MODULES = (
    *CROSSED_MODULES,
    "structured/covariances",
    "structured/design",
    "structured/laws",
    "structured/posterior",
    "structured/reference",
    "structured/two_predictors",
)
AnyDesign = Design | CrossedDesign | StructuredDesign


@cache
def _code(modules: tuple[str, ...]) -> str:
    """Return the modules' source, without its docstrings, comments and layout."""
    paths = [Path(__file__).parent / f"{name}.py" for name in modules]
    trees = [ast.parse(path.read_text("utf-8")) for path in paths]
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return "".join(map(ast.unparse, trees))


def _key(design: AnyDesign) -> str:
    labels: list[object] = [design.family, design.link, list(design.fixed)]
    arrays = [*design.rows, design.X]
    for name, columns in design.own.items():
        labels += [name, list(columns)]
        arrays += columns.values()
    modules: tuple[str, ...]
    if isinstance(design, StructuredDesign):
        modules = STRUCTURED_MODULES
        labels.append(pickle.dumps((design.terms, design.residuals)))
    elif isinstance(design, CrossedDesign):
        modules = CROSSED_MODULES
        for term in design.terms:
            labels += [term.factor, list(term.random), term.correlated]
            arrays += [term.Z, term.groups]
    else:
        modules = REFERENCE_MODULES
        labels += [list(design.random), design.correlated]
        arrays += [design.Z, design.groups]
    digest = hashlib.sha256(f"{_code(modules)}{tuple(labels)}".encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()[:32]


def _compute(design: AnyDesign) -> Reference:
    if isinstance(design, Design):
        return compute_reference(AtanhPosterior(design))
    if isinstance(design, StructuredDesign):
        return compute_structured_reference(structured_posterior(design))
    posterior = CrossedPosterior(design)
    if needs_chains(design):
        return compute_chain_reference(posterior)
    found = compute_crossed_reference(posterior)
    # Chains stay in their mode, so they cannot take over where there are several.
    if found.doubts and suits_chains(design) and len(found.mode_log_masses) == 1:
        return min(found, compute_chain_reference(posterior), key=lambda each: len(each.doubts))
    return found


def cached_reference(design: AnyDesign, folder: Path = DEFAULT_FOLDER) -> Reference:
    """Return the design's reference from the folder, computing and storing it if need be."""
    path = folder / f"{_key(design)}.json"
    if path.exists():
        return Reference(**json.loads(path.read_text()))
    reference = _compute(design)
    folder.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.part")
    draft.write_text(json.dumps(asdict(reference), indent=1))
    draft.replace(path)
    return reference
