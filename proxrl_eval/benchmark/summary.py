"""Summaries of a benchmark's rows. A column ending in `_se` is the Monte Carlo error of the one before it."""

import numpy as np
import pandas as pd

from proxrl_envs._util import checks

MAX_POLICIES = 6  # a task with more is shown as a whole, not policy by policy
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


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Accuracy by task, size, estimator and policy, over the runs that did not fail.

    `coverage` is of the 95% interval, `silent_miss` the share of runs that missed with no warning, and `sign` the
    share that told rightly whether the policy beats the logging policy.

    Returns:
        A frame with a row for each task, size, estimator and policy.
    """
    keys, error = [*_GROUP, "policy"], rows.estimate - rows.truth
    ran, warned = error.notna(), rows.warnings.fillna("") != ""
    covered = covers(rows)
    measures = {
        "bias": error,
        "rmse": error**2,
        "coverage": covered,
        "width": rows.high - rows.low,
        "warned": warned,
        "silent_miss": ~covered & ~warned,
        "sign": np.sign(rows.estimate - rows.logged_mean) == np.sign(rows.truth - rows.logging_value),
        "seconds": rows.fit_seconds + rows.estimate_seconds,
    }
    table = rows[keys].assign(**{name: column.astype(float).where(ran) for name, column in measures.items()})
    table = _means(table, keys)
    table["rmse"] = np.sqrt(table.rmse)
    table["rmse_se"] = (table.rmse_se / (2 * table.rmse)).where(table.rmse != 0, 0.0)
    counts = rows.assign(failed=~ran).groupby(keys, sort=False)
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
            chosen = truth[np.argsort(-estimate, kind="stable")]
            measures |= {f"regret_at_{top}": truth.max() - chosen[:top].max() for top in (1, k)}
        runs.append(dict(zip(_GROUP, labels, strict=False)) | measures | {"failed": failed})
    if not runs:
        return pd.DataFrame(columns=_GROUP)
    table = pd.DataFrame(runs)
    counts = table.groupby(_GROUP, sort=False).agg(runs=("failed", "size"), failures=("failed", "sum"))
    return counts.join(_means(table.drop(columns="failed"), _GROUP)).reset_index()
