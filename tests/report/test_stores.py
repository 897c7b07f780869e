"""A store's metadata choose its codecs, and a codec can run code."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

from pmhmc import InputError
from pmhmc.report.cube import Cube
from pmhmc.report.studies import read_studies

FIXTURES = Path(__file__).parents[1] / "fixtures"


def with_another_codec(store):
    for file in [*store.rglob(".zarray"), store / ".zmetadata"]:
        file.write_text(file.read_text().replace("vlen-utf8", "pickle"))
    return store


def test_a_cube_with_a_codec_that_we_do_not_write_is_refused(tmp_path):
    store = shutil.copytree(FIXTURES / "format_3" / "cube.zarr", tmp_path / "cube.zarr")
    assert Cube(store).models
    with pytest.raises(InputError, match="codec 'pickle', which pmhmc never writes"):
        Cube(with_another_codec(store))


def test_studies_with_a_codec_that_we_do_not_write_are_refused(tmp_path):
    store, study = tmp_path / "studies.zarr", xr.DataArray(["a"]).astype(object)
    xr.DataTree.from_dict({"study": xr.Dataset({"note": study})}).to_zarr(store, zarr_format=2)
    assert list(read_studies(store)) == ["study"]
    with pytest.raises(InputError, match="codec 'pickle', which pmhmc never writes"):
        read_studies(with_another_codec(store))
