"""How text is laid out: its delimiter, its header, and whether its rows have names."""

import csv
import io
import re
from itertools import islice
from typing import NamedTuple

from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.sheet import HEADER_SEARCH, header_score
from proxrl_envs.formats.tables.spaced import RUNS

_DELIMITERS = ",;\t|"
_MEASUREMENT = re.compile(r"[-+]?\d+[-/:]\d.*")  # a date or a time, which no program takes for a row's name


class Dialect(NamedTuple):
    delimiter: str
    position: int  # of the header
    rows: list[list[str]]  # the first of the file
    score: tuple[int, ...]

    @property
    def header(self) -> list[str]:
        return self.rows[self.position]

    @property
    def body(self) -> list[list[str]]:
        return self.rows[self.position + 1 :]

    @property
    def has_row_names(self) -> bool:
        """R writes each row's name first, with no header cell above. A delimiter that ends each row is not that."""
        body = list(filter(any, self.body))
        return (
            len(body) > 1
            and all(len(row) == len(self.header) + 1 for row in body[: max(len(body) - 1, 2)])  # the last may be cut
            and any(row[-1].strip() for row in body[:-1])
            and not _MEASUREMENT.fullmatch(body[0][0])
        )


def split_rows(text: str, delimiter: str, limit: int | None = None) -> list[list[str]]:
    lines = io.StringIO(text, newline="")
    if delimiter == RUNS:
        reader = csv.reader((line.replace("\t", " ").strip() for line in lines), delimiter=" ", skipinitialspace=True)
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    return list(islice(reader, limit))


def with_delimiter(sample: str, delimiter: str, layout: Layout, position: int | None = None) -> Dialect:
    rows = split_rows(sample, delimiter, 10 * HEADER_SEARCH)
    scores = [header_score(row, layout) for row in rows[:HEADER_SEARCH]]
    position = scores.index(max(scores)) if position is None else position
    return Dialect(delimiter, position, rows, scores[position])


def find_dialect(sample: str, layout: Layout) -> Dialect:
    """Spaces are the delimiter, as `RUNS`, only where no other will do: names and labels hold spaces too."""
    if layout.delimiter:
        return with_delimiter(sample, RUNS if layout.delimiter == " " else layout.delimiter, layout)
    best = max((with_delimiter(sample, each, layout) for each in _DELIMITERS), key=lambda found: found.score)
    padded = best.delimiter == "\t" and not _is_even(best)  # as many tabs as it takes to line up
    if len(best.header) > 1 and best.score[0] > 1 and not padded:
        return best
    spaced = with_delimiter(sample, RUNS, layout)
    if padded and _is_even(spaced) and spaced.score[0] >= best.score[0]:
        return spaced
    unsplit = len(best.rows[spaced.position]) < 2 if spaced.position < len(best.rows) else False
    better = spaced.score[0] > best.score[0] or len(best.header) < 2 or _is_even(spaced)
    return spaced if unsplit and len(spaced.header) > 1 and better else best


def _is_even(dialect: Dialect) -> bool:
    return dialect.has_row_names or all(len(row) == len(dialect.header) for row in dialect.body[:-1] if row)
