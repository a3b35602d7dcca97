"""Parquet files, folders of them, and other libraries' tables as DataFrames, by way of Arrow."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from proxrl_envs._util import checks
from proxrl_envs.formats.folders import listing
from proxrl_envs.formats.tables.kinds import HEAD, damaged, kind_of
from proxrl_envs.formats.tables.refusals import NoRows
from proxrl_envs.formats.tables.sheet import check_size, is_unnamed


def read_stream(source: Any) -> Any:
    """`source` has `__arrow_c_stream__`."""
    arrow = checks.require("pyarrow", "parquet")
    try:
        table = arrow.RecordBatchReader.from_stream(source).read_all()
    except arrow.ArrowInvalid as error:
        raise ValueError(f"this cannot be read as a table with named columns ({error})") from error
    check_size(*table.shape)
    return _as_frame(table)


def read_parquet(path: Path, unused: Collection[str]) -> Any:
    parquet, metadata = _opened(path)
    with damaged("a Parquet file"):
        names = metadata.schema.to_arrow_schema().names
        is_sparing = unused and not any(map(is_unnamed, names))  # an unnamed column is known by its place
        columns = [name for name in names if name not in unused] if is_sparing else None
        # Text that the file keeps as codes stays so, which spares hashing each cell.
        chunks = map(metadata.row_group(0).column, range(metadata.num_columns)) if metadata.num_row_groups else ()
        texts = (each for each in chunks if each.physical_type == "BYTE_ARRAY")
        coded = [each.path_in_schema for each in texts if each.total_uncompressed_size < each.num_values]
        with parquet.ParquetFile(path, metadata=metadata, read_dictionary=coded) as file:
            return _as_frame(file.read(columns, use_pandas_metadata=True))


def read_folder(folder: Path, notes: list[str]) -> Any:
    """Its Parquet files end to end, so that an episode may span them."""
    arrow, found = checks.require("pyarrow", "parquet"), listing([folder])
    notes += found.notes
    tables: dict[Path, Any] = {}
    for path in found.files:
        if path.stat().st_size:
            tables[path] = _part(path, sum(map(len, tables.values())))
        else:
            notes.append(f"{path} is empty, and was skipped.")
    if not tables:
        raise NoRows("every file in the folder is empty")
    names = {path: {*table.column_names, *found.files[path]} for path, table in tables.items()}
    first = next(iter(tables))
    for path in tables:
        if odd := names[path] ^ names[first]:
            raise ValueError(f"only one of {first} and {path} has the column {min(odd)!r}; give all the same columns")
    try:
        frame = _as_frame(arrow.concat_tables(tables.values(), promote_options="permissive"))
    except (arrow.ArrowTypeError, arrow.ArrowInvalid) as error:
        raise ValueError(f"the files give one column different types ({error}); write it in one way") from error
    for name in found.files[first]:
        if name not in frame:
            cells = pd.Categorical([found.files[path].get(name) for path in tables])
            frame[name] = cells.repeat(np.array([len(table) for table in tables.values()]))
    return frame


def _part(path: Path, rows_before: int) -> Any:
    try:
        with path.open("rb") as file:
            if kind_of(file.read(HEAD)) != "parquet":
                raise ValueError("this is no Parquet file. For a folder of other files, use Shards(folder).load()")
        parquet, metadata = _opened(path, rows_before)
        with damaged("a Parquet file"), parquet.ParquetFile(path, metadata=metadata) as file:
            return file.read()
    except ValueError as error:
        raise ValueError(f"in {path}, {error}") from error


def _opened(path: Path, rows_before: int = 0) -> tuple[Any, Any]:
    """The module that reads Parquet, and the file's metadata."""
    checks.require("pyarrow", "parquet")
    parquet = checks.require("pyarrow.parquet", "parquet")
    with damaged("a Parquet file"):
        metadata = parquet.read_metadata(path)
    check_size(rows_before + metadata.num_rows, metadata.num_columns)
    return parquet, metadata


def _as_frame(table: Any) -> Any:
    # One null would make floats of a column's whole numbers, which rounds long ids into each other.
    exact = {each.type for each in table.columns if each.null_count and str(each.type) in ("int64", "uint64")}
    return table.to_pandas(split_blocks=True, types_mapper={kind: pd.ArrowDtype(kind) for kind in exact}.get)
