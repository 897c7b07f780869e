"""Cubes of autoregressive chains, whose ESS and moments are known."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

CELL = ("model", "method", "N", "seed")
PARAMETERS = {
    "diffraction": ["mu", "sigma", "lambda"],
    "mixture_glmm": ["beta[z1]", "mu[0]", "mu[1]", "precision[0]", "precision[1]", "weight[0]"],
}
CENTRE = 10.0  # every parameter's posterior is N(CENTRE, 1)
FLOATS = "acceptance ess_bulk ess_tail seconds particle_evals ess_per_second error divergences"


def healthy(model, method, n, seed):
    return {}


def build_cube(
    path,
    cell=healthy,
    *,
    models=("gaussian",),
    methods=("pm_hmc", "pm_mh"),
    n_particles=(1, 16),
    seeds=(1, 2, 3, 4),
    draws=1000,
    parameters=("theta",),
    reference=True,
    density=True,
    r_hat=1.0,
    name="study",
    swept=None,
):
    """`cell` returns a cell's status, rho, shift, scale, seconds, draws and reason.

    `swept` holds, for "model" or "method", the values of each key along it. A label's base is what
    stands before its bracket.
    """
    rng = np.random.default_rng(0)
    axes = {"method": np.array(methods, object), "N": list(n_particles), "seed": list(seeds)}
    shape = (len(models), len(methods), len(n_particles), len(seeds))
    root = {key: np.full(shape, np.nan) for key in [*FLOATS.split(), "nonfinite", "n_draws"]}
    root |= {"status": np.full(shape, "", object), "reason": np.full(shape, "", object)}
    groups = {}
    for index, model in enumerate(models):
        names = PARAMETERS.get(model, list(parameters))
        chains = np.full((*shape[1:], draws, len(names)), np.nan)
        keys = ["mean", "sd", "ess_bulk", "ess_tail", "mcse_mean"]
        moments = {key: np.full((*shape[1:], len(names)), np.nan) for key in keys}
        for at in np.ndindex(shape[1:]):
            spec = cell(model, methods[at[0]], n_particles[at[1]], seeds[at[2]])
            spec = {"status": "ok", "reason": "", "draws": draws, "seconds": 1.0} | spec
            values = {"status": spec["status"], "reason": spec["reason"]}
            if spec["status"] in ("ok", "stuck"):
                chain, ess = _chain(rng, spec, len(names))
                chains[at][: len(chain)] = chain
                mean, sd = chain.mean(axis=0), chain.std(axis=0)
                for key, value in zip(keys, [mean, sd, ess, ess, sd / ess**0.5], strict=True):
                    moments[key][at] = value
                values |= {
                    "acceptance": 0.8 if spec["status"] == "ok" else 0.0,
                    "ess_bulk": ess,
                    "ess_tail": ess,
                    "seconds": spec["seconds"],
                    "particle_evals": 1e5 * n_particles[at[1]],
                    "ess_per_second": ess / spec["seconds"],
                    "error": np.max((mean - CENTRE) ** 2) if reference else np.nan,
                    "divergences": 0,
                    "nonfinite": 0,
                    "n_draws": len(chain),
                }
            for key, value in values.items():
                root[key][index][at] = value
        groups[model] = _group(model, axes, names, chains, moments, reference, density)

    several = (root["status"] == "ok").sum(axis=-1) > 1
    dataset = xr.Dataset(
        {key: (CELL, value) for key, value in root.items()}
        | {
            "r_hat": (CELL[:3], np.where(several, r_hat, np.nan)),
            "reference_source": ("model", ["exact" if reference else "none"] * len(models)),
            "reference_note": ("model", ["A closed form."] * len(models)),
            "method_kind": ("method", ["pm_hmc"] * len(methods)),
        },
        {"model": np.array(models, object)} | axes,
        {
            "format_version": 1,
            "name": name,
            "config": json.dumps({"name": name, "models": list(models), "methods": list(methods)}),
            "versions": json.dumps({"numpy": np.__version__}),
            "cpu": "Test CPU",
            "source_hash": "0123abcd",
        },
    )
    for dim, keys in (swept or {}).items():
        bases = np.array([label.split("(")[0] for label in dataset[dim].values], object)
        coords = {key: (dim, values) for key, values in (keys | {f"base_{dim}": bases}).items()}
        dataset = dataset.assign_coords(coords)
        dataset.attrs[f"swept_{dim}_keys"] = json.dumps(list(keys))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset.to_zarr(path, zarr_format=2)
        for model, group in groups.items():
            chunks = (1, 1, 1 if len(seeds) < 10 else len(seeds), *group["draws"].shape[3:])
            encoding = {"draws": {"chunks": chunks}}
            group.to_zarr(path, group=model, mode="a", zarr_format=2, encoding=encoding)
    return path


def _chain(rng, spec, n_parameters):
    rho = spec.get("rho", 0.0)
    noise = rng.standard_normal((spec["draws"], n_parameters))
    chain = lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=0)
    ess = spec["draws"] * (1 - rho) / (1 + rho)
    if spec["status"] == "stuck":
        chain[:], ess = noise[0], np.nan
    return CENTRE + spec.get("shift", 0.0) + spec.get("scale", 1.0) * chain, ess


def _group(model, axes, names, chains, moments, reference, density):
    known = np.full(len(names), 1.0 if reference else np.nan)
    group = xr.Dataset(
        {key: ((*CELL[1:], "parameter"), value) for key, value in moments.items()}
        | {
            "draws": ((*CELL[1:], "draw", "parameter"), chains),
            "reference_mean": ("parameter", CENTRE * known),
            "reference_sd": ("parameter", known),
        },
        axes | {"parameter": np.array(names, object)},
        {"kind": model if model in PARAMETERS else "gaussian"},
    )
    if model == "diffraction" and density:
        x, y = np.geomspace(0.1, 40, 300), np.geomspace(1, 30, 200)
        values = np.exp(-((x - CENTRE) ** 2 + (y[:, None] - CENTRE) ** 2) / 2) / (2 * np.pi)
        group["reference_density"] = xr.DataArray(
            values, {"density_y": y, "density_x": x}, attrs={"x": "sigma", "y": "lambda"}
        )
    return group


@pytest.fixture
def make_cube(tmp_path):
    return lambda *args, **options: build_cube(tmp_path / "cube.zarr", *args, **options)
