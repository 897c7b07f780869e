"""Files whose columns have types: parquet, feather, and those of Stata, SPSS and SAS."""

import io
import re
from collections.abc import Callable
from functools import partial

import pandas as pd
import pyarrow as pa

from pmhmc.data import limits
from pmhmc.data.unpacking import BYTES_A_CELL, require_fits, require_parquet_fits
from pmhmc.errors import InputError

VALUE_LABELS = "value labels"  # in a frame's attrs: for each labelled column, its labels' numbers
_R_DATA = rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\n[23]\n[0-9]{6}\n[0-9]{6}\n"


def read_typed(content: bytes, source: str) -> pd.DataFrame | None:
    """Return None if the content is in none of these formats."""
    if re.match(_R_DATA, content):
        raise InputError(
            f"{source} is an RDS or RData file, which holds R's objects. In R, save the table "
            "with arrow::write_parquet, which keeps its factors, or with write.csv."
        )
    for signature, (kind, read) in _FORMATS.items():
        if re.match(signature, content, re.DOTALL):
            try:
                return read(content, source)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # each library has errors of its own for a damaged file
                raise InputError(
                    f"{source} is not a readable {kind} file ({error}). Copy or save it again."
                ) from None
    return None


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """Integers beside a null do not pass through doubles, which would round long ones."""
    return table.to_pandas(integer_object_nulls=True)


def _parquet(content: bytes, source: str) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    require_parquet_fits(content, source)
    return from_arrow(ParquetFile(io.BytesIO(content)).read())


def _feather(content: bytes, source: str) -> pd.DataFrame:
    file, batches, size = pa.ipc.open_file(content), [], 0
    for batch in map(file.get_batch, range(file.num_record_batches)):
        size += batch.nbytes
        require_fits(size, limits.MOST_UNPACKED_BYTES, source)
        batch.validate(full=True)  # Arrow trusts a file's offsets
        batches.append(batch)
    return from_arrow(pa.Table.from_batches(batches, file.schema))


def _first_feather(content: bytes, source: str) -> pd.DataFrame:
    from pyarrow.feather import read_table

    return from_arrow(read_table(pa.BufferReader(content)))


def _of_a_package(reader: str, content: bytes, source: str) -> pd.DataFrame:
    """A column in which every value has a label becomes a categorical, in the values' order."""
    import pyreadstat

    read = getattr(pyreadstat, reader)
    _, facts = read(io.BytesIO(content), metadataonly=True)
    size = BYTES_A_CELL * (facts.number_rows or 0) * facts.number_columns
    require_fits(size, limits.MOST_UNPACKED_BYTES, source)
    frame, facts = read(io.BytesIO(content))
    numbers = {}
    for name, given in facts.variable_value_labels.items():
        gaps = facts.missing_ranges.get(name, [])
        labels = {
            value: given[value].strip()
            for value in sorted(each for each in given if not isinstance(each, str))
            if not any(gap["lo"] <= value <= gap["hi"] for gap in gaps)
        }
        are_distinct = len({*labels.values()} - {""}) == len(labels)
        if labels and are_distinct and frame[name].dropna().isin(labels).all():
            frame[name] = pd.Categorical(frame[name].map(labels), [*labels.values()], ordered=True)
            numbers[name] = {label: float(value) for value, label in labels.items()}
    frame.attrs[VALUE_LABELS] = numbers
    return frame


_FORMATS: dict[bytes, tuple[str, Callable[[bytes, str], pd.DataFrame]]] = {
    rb"PAR1\x15": ("parquet", _parquet),
    rb"ARROW1\0\0": ("feather", _feather),
    rb"FEA1.*FEA1\Z": ("feather", _first_feather),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": ("Stata", partial(_of_a_package, "read_dta")),
    rb"\$FL[23]@\(#\)": ("SPSS", partial(_of_a_package, "read_sav")),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", partial(_of_a_package, "read_sas7bdat")),
    rb"HEADER RECORD\*{7}LIB": ("SAS", partial(_of_a_package, "read_xport")),
}
