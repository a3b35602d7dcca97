"""The steps that a check looks at, as variables. Each block is `(variables, rows)`, for speed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxrl_envs._util.arrays import Array, as_columns, distinct, distinct_rows
from proxrl_envs.data.steps import Steps
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.roles.reductions import Proxies
from proxrl_eval.roles.weights import blank_cells, sampled_rows

_MOST_ROWS, _MOST_ENTRIES = 60_000, 3_000_000  # enough to see any effect beyond the allowances
_MOST_COLUMNS = 300  # wider logs are images or embeddings, whose columns mean nothing singly
ROWS_PER_VARIABLE = 10  # with fewer, chance correlations swamp real ones
_MOST_LEVELS = 16  # of a category; rarer ones are pooled
_MOST_PAIRED = 20  # contexts whose products are taken
_ROWS_PER_CELL = 3  # contexts that repeat this often are discrete
_FAR = 4.0  # standard deviations at which a value is clipped before it enters a product


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The steps, of a seeded random choice of whole episodes, at which the action proxy says something."""

    steps: Steps
    proxies: Proxies
    columns: Array  # of the observation, that are the outcome proxy
    rows: Array  # of `steps`
    episode: Array  # (rows,)

    @classmethod
    def of(cls, steps: Steps, proxies: Proxies, first_step: bool) -> "Excerpt | None":
        """`None` when there are no proxies, or too few steps for the columns."""
        width = steps.n_columns + proxies.action_proxy.shape[1]
        no_action_proxy = width == steps.n_columns and not proxies.categories
        if no_action_proxy or len(proxies.context) == steps.n_columns or width > _MOST_COLUMNS:
            return None
        rows = sampled_rows(steps, min(_MOST_ROWS, _MOST_ENTRIES // width))
        if steps.missing is not None or steps.private_missing is not None:  # a filled value is no reading
            blank = np.hstack(blank_cells(steps)).any(1)
            rows = rows[~(blank | (np.roll(blank, 1) & (steps.private is None)))[rows]]
        episode = np.searchsorted(steps.offsets, rows, "right") - 1
        if not first_step:
            later = rows > steps.first[episode]
            rows, episode = rows[later], episode[later]
        if len(rows) < ROWS_PER_VARIABLE * (width + _MOST_LEVELS):
            return None
        return cls(steps, proxies, np.delete(np.arange(steps.n_columns), proxies.context), rows, episode)

    @property
    def step(self) -> Array:
        return np.asarray(self.rows - self.steps.first[self.episode])

    @property
    def groups(self) -> Array:
        """A code for each row; rows with different codes are independent."""
        return self.episode if self.steps.clusters is None else distinct(self.steps.clusters[self.episode]).codes

    def take(self, values: Array) -> Array:
        """The variables in an array with a row for each of the log's steps."""
        return variables(values.take(self.rows, axis=0))

    @cached_property
    def _observations(self) -> Array:
        return self.take(self.steps.observations)

    @property
    def outcome_proxy(self) -> Array:
        return np.asarray(self._observations[self.columns])

    @cached_property
    def context(self) -> Array:
        return np.asarray(self._observations[list(self.proxies.context)])

    @cached_property
    def cells(self) -> Array | None:
        """A code for each row's context, if that is discrete."""
        if not len(self.context):
            return None
        codes = distinct_rows(self.context.T).codes
        return codes if _ROWS_PER_CELL * codes.max() < len(codes) else None

    def curved_context(self, most: int) -> Array:
        """The context and the step, with as many of their bends and products as fit in `most` variables."""
        plain = np.vstack([self.context, variables(self.step)])
        tame = clipped(plain)
        left, right = np.triu_indices(min(len(plain), _MOST_PAIRED + 1), 1)
        room = max(most - 4 * len(plain), 0)
        bends = [self.step[None] == 0, tame * tame, np.tanh(2 * tame), np.abs(tame)]
        return np.vstack([plain, *bends, tame[left[:room]] * tame[right[:room]]])[: max(most, len(plain))]


def variables(rows: Array) -> Array:
    """The columns of `(rows, ...)`, standardised."""
    return z_scores(np.asfortranarray(as_columns(rows))).T


def indicators(codes: Array) -> Array:
    """A variable for each of the commoner codes but the commonest, which the constant stands for."""
    counts = np.bincount(codes)
    common = np.argsort(-counts, kind="stable")[1 : min(np.count_nonzero(counts), _MOST_LEVELS)]
    return np.asarray(codes == common[:, None])


def clipped(block: Array) -> Array:
    return np.asarray(np.clip(block, -_FAR, _FAR))


def products(left: Array, right: Array) -> Array:
    return np.asarray((left[:, None] * right).reshape(-1, left.shape[1]))
