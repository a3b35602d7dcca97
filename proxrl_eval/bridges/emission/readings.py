"""The two proxies as symbols that mean the same in every context."""

from dataclasses import dataclass

import numpy as np

from proxrl_envs._util.arrays import Array, Distinct, distinct_rows, distinct_tuples
from proxrl_eval.roles.cells import Cells

_MOST_SYMBOLS, _MOST_CONTEXTS = 16, 5000
_MOST_COLUMNS = 32  # of a proxy; more would spell more symbols than that
_REPEATS = 4  # steps for each context, on average, without which any column would seem to follow from it


@dataclass(frozen=True, eq=False)
class Symbols:
    """
    Attributes:
        context: The context of each cell.
        outcome: `(steps,)`, the outcome proxy's symbol.
        action: `(steps,)`, the action proxy's.
    """

    context: Distinct
    outcome: Array
    action: Array

    @classmethod
    def of(cls, cells: Cells) -> "Symbols | str":
        """Or why the log has none."""
        context, proxies = distinct_rows(cells.context), cells.outcome_proxy
        if not (cells.has_proxies and cells.first_step and cells.proxy_values.size):
            return "it needs an outcome proxy, and an action proxy at every step"
        if context.size > min(_MOST_CONTEXTS, len(cells.cell) / _REPEATS):
            return f"its {context.size:,} contexts are too many"
        symbols = []
        for values, code in ((proxies, cells.cell), (cells.proxy_values, cells.proxy)):
            pairs, first = distinct_tuples(context.codes[cells.cell], code)
            few = values.shape[1] <= _MOST_COLUMNS and len(first) <= _MOST_SYMBOLS * context.size
            found = see_through(values[code[first]], context.codes[cells.cell[first]]) if few else None
            if found is None or not 1 < found.size <= _MOST_SYMBOLS:
                return f"each proxy must take from 2 to {_MOST_SYMBOLS} values"
            symbols.append(found.codes[pairs])
        return cls(context, *symbols)


def see_through(columns: Array, context: Array) -> Distinct:
    """The symbols of some `columns`, without those that follow from the rest and the context, as a total does."""
    size = distinct_tuples(context, distinct_rows(columns).codes).size
    while True:
        fewer = [np.delete(columns, i, axis=1) for i in range(columns.shape[1])]
        enough = [each for each in fewer if distinct_tuples(context, distinct_rows(each).codes).size == size]
        if not enough:
            return distinct_rows(columns)
        columns = min(enough, key=lambda each: distinct_rows(each).size)
