"""Summaries of a benchmark's rows. A column ending in `_se` is the Monte Carlo error of the one before it."""

import numpy as np
import pandas as pd

from proxrl_envs._util import checks

MAX_POLICIES = 6  # a task with more is shown as a whole, not policy by policy
_TIE_BREAKS = 512
_GROUP = ["task", "n_episodes", "estimator"]


def _means(measures: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    groups = measures.groupby(keys, sort=False)
    means, errors = groups.mean(), groups.sem()
    return pd.DataFrame(
        {f"{name}{end}": table[name] for name in means for end, table in (("", means), ("_se", errors))}
    )


def covers(rows: pd.DataFrame) -> pd.Series:
    """Whether each interval holds the truth, to five digits: a return without noise has an interval of no width.

    An interval that is not finite says nothing, and counts as a miss.
    """
    slack = 1e-5 * rows.truth.abs()
    return rows.truth.between(rows.low - slack, rows.high + slack) & np.isfinite(rows.low) & np.isfinite(rows.high)


def has_interval(rows: pd.DataFrame) -> pd.Series:
    """A method that returns a plain number has none."""
    return rows.get("stderr", rows.estimate).notna()


def _measures(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """Each row's, with the squared error for `rmse`. They are blank where it failed, or has no interval to judge."""
    error, warned, covered = rows.estimate - rows.truth, rows.warnings.fillna("") != "", covers(rows)
    measures = {
        "bias": error,
        "rmse": error**2,
        "coverage": covered.where(has_interval(rows)),
        "width": rows.high - rows.low,
        "warned": warned,
        "silent_miss": (~covered & ~warned).where(has_interval(rows)),
        "sign": np.sign(rows.estimate - rows.logged_mean) == np.sign(rows.truth - rows.logging_value),
        "seconds": rows.fit_seconds + rows.estimate_seconds,
    }
    return {name: column.astype(float).where(error.notna()) for name, column in measures.items()}


def _rooted(table: pd.DataFrame) -> pd.DataFrame:
    rmse = np.sqrt(table.rmse)
    return table.assign(rmse=rmse, rmse_se=(table.rmse_se / (2 * rmse)).where(rmse != 0, 0.0))


def pooled(rows: pd.DataFrame) -> pd.DataFrame:
    """As `summarise`, over all of a task's policies. They share a log, so the run is the unit of error."""
    keys = [*_GROUP, "seed"]
    runs = rows[keys].assign(**_measures(rows), failed=rows.estimate.isna()).groupby(keys, sort=False).mean()
    counts = (runs.pop("failed") > 0).groupby(_GROUP, sort=False).agg(runs="size", failures="sum")
    return counts.join(_rooted(_means(runs, _GROUP))).reset_index()


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Accuracy by task, size, estimator and policy, over the runs that did not fail.

    `coverage` is of the 95% interval, `silent_miss` the share of runs that missed with no warning, and `sign` the
    share that told rightly whether the policy beats the logging policy. The first two, and `width`, are blank for a
    method that gives no interval.

    Returns:
        A frame with a row for each task, size, estimator and policy.
    """
    keys = [*_GROUP, "policy"]
    table = _rooted(_means(rows[keys].assign(**_measures(rows)), keys))
    counts = rows.assign(failed=(rows.estimate - rows.truth).isna()).groupby(keys, sort=False)
    totals = counts.agg(truth=("truth", "first"), runs=("failed", "size"), failures=("failed", "sum"))
    return totals.join(table).reset_index()


def summarise_selection(rows: pd.DataFrame, k: int = 3) -> pd.DataFrame:
    """How well each estimator chooses among a task's policies, for the tasks that have at least three.

    Regret at k is the best true value, less the best true value among the estimator's top k. A run in which any
    policy failed counts as a failure.

    Returns:
        A frame with a row for each task, size and estimator.
    """
    checks.whole_number("k", k)
    runs = []
    for labels, run in rows.groupby([*_GROUP, "seed"], sort=False):
        truth, estimate = run.truth.to_numpy(), run.estimate.to_numpy()
        if len(run) < 3:
            continue
        measures = dict.fromkeys(["rank_correlation", "regret_at_1", f"regret_at_{k}"], np.nan)
        if not (failed := bool(np.isnan(estimate).any())):
            ranks = run[["truth", "estimate"]].rank().to_numpy()
            measures["rank_correlation"] = np.corrcoef(ranks.T)[0, 1] if ranks.std(0).all() else 0.0
            # Ties are broken at random, or a method that cannot choose would gain from the order of the policies.
            draws = np.random.default_rng(0).random((_TIE_BREAKS, len(truth)))
            chosen = truth[np.lexsort((draws, np.broadcast_to(-estimate, draws.shape)))]
            measures |= {f"regret_at_{top}": (truth.max() - chosen[:, :top].max(1)).mean() for top in (1, k)}
        runs.append(dict(zip(_GROUP, labels, strict=False)) | measures | {"failed": failed})
    if not runs:
        return pd.DataFrame(columns=_GROUP)
    table = pd.DataFrame(runs)
    counts = table.groupby(_GROUP, sort=False).agg(runs=("failed", "size"), failures=("failed", "sum"))
    return counts.join(_means(table.drop(columns="failed"), _GROUP)).reset_index()
