"""Simulated cohorts with informative drop-out and a competing event: how often risks, ratios and bands cover the truth.

Defaults were developed on seeds below 1,000.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from proxrl_envs import Rule, Trajectories
from proxrl_eval import MarginalProximalDR, compare

PERIODS, TRUTH_SIZE = 8, 400_000


class Design(NamedTuple):
    once: bool = False  # the treatment is chosen at entry, and the table has a row for each person
    hidden: bool = False  # severity is known only by two pairs of noisy readings
    trend: float = 0.0  # in the log-odds of the event, for each period


DESIGNS = {
    "at every step": Design(),
    "at every step, rising hazard": Design(trend=0.06),
    "at every step, hidden confounder": Design(hidden=True),
    "once": Design(once=True, trend=-0.1),
    "once, hidden confounder": Design(once=True, hidden=True, trend=-0.1),
}


def cohort(design, n, seed, always=None, periods=PERIODS):
    """A row for each period. Under `always` nobody drops out."""
    rng, followed, rows = np.random.default_rng(seed), np.ones(n, bool), []
    age, severity = rng.normal(size=(2, n))
    for step in range(periods):
        if not (design.once and step):
            treated = rng.random(n) < expit(severity + 0.3 * age) if always is None else np.full(n, always)
            readings = severity + 0.6 * rng.normal(size=(4, n))
        names = "lab1", "lab2", "private:test1", "private:test2"
        seen = dict(zip(names, readings, strict=True)) if design.hidden else {"context:severity": severity}
        other = rng.random(n) < expit(-3 + 0.4 * severity + 0.3 * age)
        died = ~other & (rng.random(n) < expit(-2.8 + 0.8 * severity - 0.7 * treated + design.trend * step))
        columns = {"episode": np.arange(n), "step": step, "context:age": age, "action": 1 * treated}
        rows.append(pd.DataFrame(columns | seen | {"status": died + 2 * other})[followed])
        left = (rng.random(n) < expit(-3 + 0.7 * (readings[0] if design.hidden else severity))) & (always is None)
        followed = followed & ~died & ~other & ~left
        severity = severity if design.once else 0.8 * severity - 0.25 * treated + 0.6 * rng.normal(size=n)
    return pd.concat(rows, ignore_index=True)


def logged(design, n, seed, periods=PERIODS):
    table, options = cohort(design, n, seed, periods=periods), {"event": "status=1", "competing": "status=2"}
    if design.once:
        table = table.groupby("episode").last().assign(time=lambda each: each.step + 1).drop(columns="step")
    return Trajectories.from_table(table, **options, time="time" if design.once else None)


def coverage(design, size, seeds, **options):
    tables, rows = (cohort(design, TRUTH_SIZE, 0, always) for always in (True, False)), []
    truths = [np.bincount(each.step, each.status == 1).cumsum() / TRUTH_SIZE for each in tables]
    for seed in seeds:
        fitted = MarginalProximalDR(**options).fit(logged(design, size, seed))
        found = [fitted.estimate(Rule(action)) for action in "10"]
        ratio = compare(*found).ratio.interval()
        for estimate, truth in zip(found, truths, strict=True):
            (low, high), band = estimate.interval(), estimate.curve().band()
            row = {"error": estimate.value - truth[-1], "stderr": estimate.stderr, "warned": bool(estimate.warnings)}
            row |= {
                "risk covered": low <= truth[-1] <= high,
                "band covered": all((band[0] <= truth) & (truth <= band[1])),
            }
            rows.append(row | {"ratio covered": ratio[0] <= truths[0][-1] / truths[1][-1] <= ratio[1]})
    runs = pd.DataFrame(rows)
    return {"rmse": np.sqrt(np.mean(runs.error**2))} | runs.mean().to_dict()


def cost(design, size=10_000):
    """The seconds for a curve of 20 points, over those for one estimate and its fit."""
    data, times = logged(design, size, 1000, periods=20), []
    for _ in range(3):
        started = time.perf_counter()
        estimate = MarginalProximalDR().fit(data).estimate(Rule("1"))
        middle = time.perf_counter()
        estimate.curve().band()
        times.append([middle - started, time.perf_counter() - middle])
    once, curve = np.min(times, 0)
    return {"fit and estimate, s": once, "curve, s": curve, "ratio": curve / once}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, metavar="N", help="the first seed (1000)")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--size", type=int, default=3000)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, design in DESIGNS.items():
        figures = coverage(design, given.size, range(given.first, given.first + given.runs)) | cost(design)
        print(f"{name}:", ", ".join(f"{key} {value:.3f}" for key, value in figures.items()), flush=True)
