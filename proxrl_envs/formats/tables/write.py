"""A `Log` into a table that `read_table` reads back with no options."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs._util.files import PathLike, atomic_write
from proxrl_envs._util.words import folded
from proxrl_envs.data.fields import CELL_FLAGS, EPISODE_NUMBERS, IMPUTED
from proxrl_envs.data.log import Log
from proxrl_envs.data.steps import offsets_of
from proxrl_envs.formats.tables.features import ID_NAME, marked_cells
from proxrl_envs.formats.tables.layout import ACTION_FEATURE, DOSE, OPTIONAL, PROPENSITY, REQUIRED, UNSEEN
from proxrl_envs.formats.tables.leaks import find_leaks
from proxrl_envs.formats.tables.names import SEEN, split_prefix
from proxrl_envs.formats.tables.numbers import to_number
from proxrl_envs.formats.tables.precision import prints_as_single
from proxrl_envs.formats.tables.rows import LISTED
from proxrl_envs.formats.tables.sheet import Sheet
from proxrl_envs.formats.tables.text import FORMULA
from proxrl_envs.formats.tables.values import as_text, identifiers, sorted_labels

SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")
_SHEET_ROWS = 1_048_575
_CLUSTER = "cluster:id"  # a plain "cluster" may well be an observation
_RESERVED = {"", *REQUIRED, *(alias for aliases in OPTIONAL.values() for alias in aliases)}


def to_frame(log: Log) -> Any:
    steps, labels = log.steps, log.labels
    listed, blanks = bool(steps.doses) or _must_list_actions(log), _blanks(log)
    before, after = int(steps.prior_observations is not None), int(steps.final_observations is not None)
    sizes = steps.lengths + before + after
    episode = np.repeat(np.arange(steps.n_episodes), sizes)
    step = np.arange(sizes.sum()) - np.repeat(offsets_of(sizes)[:-1], sizes) - before
    is_prior, is_final = step < 0, step == steps.lengths[episode]

    def gathered(name: str) -> Array:
        """A row for each row of the table, NaN where the log has nothing."""
        main = as_columns(getattr(steps, name))
        table = np.full((len(step), main.shape[1]), np.nan, np.result_type(main, np.float32))
        table[~is_prior & ~is_final] = np.where(blanks[name], np.nan, main) if name in blanks else main
        for rows, extra in (
            (is_prior, getattr(steps, f"prior_{name}", None)),
            (is_final, getattr(steps, f"final_{name}", None)),
        ):
            if extra is not None:
                table[rows] = as_columns(extra)
        return table

    columns: dict[str, Any] = {
        "episode": np.array(labels.episodes, object)[episode] if labels.episodes else episode,
        "step": step,
    }
    listing: dict[str, Any] = {}  # the rows that only name an action, or give the least and the greatest dose
    if steps.doses:
        for i, doses in enumerate(gathered("actions").T):
            name = _unused(f"{DOSE}:", labels.actions[i] if labels.actions else f"a{i}", columns)
            listing[name], columns[name] = steps.doses.bounds[:, i], doses
    else:
        action = np.nan_to_num(gathered("actions")[:, 0], nan=-1).astype(int)
        listing["action"] = labels.actions or range(steps.n_actions)
        columns["action"] = (
            np.array([*labels.actions, None], object)[action]
            if labels.actions
            else pd.Series(action, dtype="Int64").mask(action < 0)
        )
    columns["reward"] = gathered("rewards")[:, 0]
    if before or after or listed:
        columns["row_type"] = np.select([is_prior, is_final], ["prior", "final"], "step")
    if steps.terminated is not None:
        last = step == steps.lengths[episode] - 1
        columns |= {"terminated": last & steps.terminated[episode], "truncated": last & ~steps.terminated[episode]}
    if steps.propensities is not None:
        columns[f"{PROPENSITY}:value"] = gathered("propensities")[:, 0]
    if steps.clusters is not None:
        columns[_CLUSTER] = _cluster_cells(steps.clusters, labels.clusters)[episode]
    for name, number in EPISODE_NUMBERS.items():
        if name in steps.arrays:
            columns[f"{number.key}:value"] = steps.arrays[name][episode]
    for i, feature in enumerate(() if steps.action_features is None else steps.action_features.T):
        name = _unused(f"{ACTION_FEATURE}:", labels.action_features[i] if labels.action_features else f"a{i}", columns)
        listing[name], columns[name] = feature, np.append(feature, np.nan)[action]
    names = labels.observations or [f"x{i}" for i in range(steps.n_columns)]
    seen = dict(zip(names, as_columns(steps.observations).T, strict=True))
    # A role in the header vouches for a column, which the reader would otherwise withhold.
    suspects = find_leaks(seen, np.arange(len(steps.actions)), steps.offsets, steps.actions, steps.rewards)
    for i, (name, column) in enumerate(zip(names, gathered("observations").T, strict=True)):
        has_prefix = split_prefix(name, SEEN + UNSEEN + (DOSE,) * bool(steps.doses))[0]
        unclear = (
            folded(name) in _RESERVED or name == "Unnamed: 0" or has_prefix or ID_NAME.search(name) or name in suspects
        )
        columns[_unused("context:" if i in steps.context else "observation:" if unclear else "", name, columns)] = (
            column
        )
    if steps.private is not None:
        for i, column in enumerate(gathered("private").T):
            columns[_unused("private:", labels.private[i] if labels.private else f"z{i}", columns)] = column
    frame = pd.DataFrame(columns)
    return _with_listed(frame, pd.DataFrame(listing)) if listed else frame


def _blanks(log: Log) -> dict[str, Array]:
    """The cells to leave blank, `(steps, columns)`, by the name of their array. Warns of flags that are lost."""
    steps, blanks = log.steps, {}
    if steps.outcome_missing is not None:
        blanks["rewards"] = np.isin(np.arange(len(steps.rewards)), steps.last[steps.outcome_missing])[:, None]
    for name, view in CELL_FLAGS.items():
        if (flags := getattr(steps, name)) is not None:
            blanks[view] = flags == IMPUTED
            implied = marked_cells(getattr(log.labels, view), as_columns(getattr(steps, view)))
            if ((flags != (0 if implied is None else implied)) & ~blanks[view]).any():
                message = "A table knows a filled cell by the column 'NAME (missing)', so these will read as observed"
                warnings.warn(message, stacklevel=4)
    return blanks


def _must_list_actions(log: Log) -> bool:
    """Whether the steps alone would not give back the table of action features. Warns of what is lost."""
    steps, labels = log.steps, log.labels.actions
    unlogged, can_list = len(np.unique(steps.actions)) < steps.n_actions, steps.action_features is not None
    if unlogged and not can_list:
        warnings.warn(
            "A table holds only logged actions, and some here are not; read it back with actions=", stacklevel=4
        )
    read_back = list(dict.fromkeys(sorted_labels([*map(as_text, labels)], None).values()))
    if read_back != list(labels) and not (can_list and sorted(read_back) == sorted(labels)):
        warnings.warn(f"A table's action labels are tidied and sorted, so these read back as {read_back}", stacklevel=4)
    return can_list and (unlogged or read_back != list(labels))


def _with_listed(frame: Any, listing: Any) -> Any:
    """With a row for each action or bound at the end, whose step is its number."""
    flags = dict.fromkeys(frame.select_dtypes(bool), False)
    listed = listing.assign(step=range(len(listing)), row_type=LISTED, **flags)
    ids = {name: "Int64" for name in frame.select_dtypes("int64") if name != "step"}  # a gap would make them floats
    return pd.concat([frame.astype(ids), listed], ignore_index=True)


def _cluster_cells(codes: Array, names: Sequence[str]) -> Array:
    """Each episode's cluster, `(episodes,)`, if its name would still tell it apart when read."""
    if not names:
        return codes
    cells = np.array(names, object)[codes]
    used = pd.Series(cells).drop_duplicates()
    read_back = identifiers(Sheet(used.to_frame(_CLUSTER)), _CLUSTER).codes
    if (lost := (read_back < 0) | pd.Index(read_back).duplicated(keep=False)).any():
        raise ValueError(f"in a table, cluster {used[lost].iloc[0]!r} would read as missing or as another; rename it")
    return cells


def _unused(prefix: str, name: str, columns: dict[str, Any]) -> str:
    if folded(prefix + name) in map(folded, columns):
        raise ValueError(f"two columns are labelled {name!r}, letter case aside, so a table cannot hold both")
    return prefix + name


def save(frame: Any, path: PathLike) -> None:
    suffix = checks.one_of("the file's ending", Path(path).suffix.lower(), SUFFIXES)
    with atomic_write(path) as file:
        if suffix == ".parquet":
            checks.require("pyarrow", "parquet")
            frame.to_parquet(file, index=False)
        elif suffix == ".xlsx":
            _save_workbook(frame, file)
        else:
            texts = {
                name: frame[name].map(_guarded, na_action="ignore")
                for name in ("episode", "action", _CLUSTER)
                if name in frame and frame[name].dtype.kind == "O"
            }
            # With all its digits, a float32 such as 37.3 is not taken for the float64 of that name.
            short = [name for name in frame.select_dtypes("float32") if not prints_as_single(frame[name].to_numpy())]
            guarded = frame.astype(dict.fromkeys(short, float)).assign(**texts).rename(columns=_guarded)
            guarded.to_csv(file, sep="," if suffix == ".csv" else "\t", index=False, lineterminator="\n")


def _guarded(text: str) -> str:
    return f"'{text}" if FORMULA.match(text) and to_number(text, ".") is None else text


def _save_workbook(frame: Any, file: BinaryIO) -> None:
    openpyxl = checks.require("openpyxl", "excel")
    if len(frame) > _SHEET_ROWS:
        raise ValueError(f"a worksheet holds {_SHEET_ROWS:,} rows, and this log has {len(frame):,}; use Parquet or CSV")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("steps")

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not pd.isna(value) and float(f"{value:.16g}") != value:
            number = openpyxl.cell.WriteOnlyCell(sheet, repr(value))
            number.data_type = "n"  # openpyxl itself writes only 16 of the 17 digits
            return number
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        if openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(value):
            raise ValueError(f"a workbook cannot hold the control characters in {value!r}; use Parquet or CSV")
        text = openpyxl.cell.WriteOnlyCell(sheet, value)
        text.data_type = "s"  # or one that starts with "=" would become a formula
        return text

    sheet.append([cell(name) for name in frame.columns])
    for row in frame.astype(object).itertuples(index=False):
        sheet.append([cell(value) for value in row])
    book.save(file)
