"""Is the default estimator right, or does it warn, on tasks unlike those it was developed on?

Each instance of RandomLog is logged once, and its named policies are valued with nothing set. About a quarter of the
logs lose episodes to drop-out, and about a quarter have blank proxies. Develop on instances below 1,000.
"""

import argparse
import json
import time
import warnings
from dataclasses import asdict, fields
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from proxrl_envs import Trajectories, collect, monte_carlo_value, target_policy
from proxrl_envs.models.random_kind import LastingDraws, TaskKind
from proxrl_envs.models.random_log import RandomLog
from proxrl_envs.simulation.truth import TRUTH_SEED
from proxrl_eval import MarginalProximalDR

TRUTH_MULTIPLE = 25  # of the log's episodes, so a truth's error is a fifth of that of a trial as large as the log
FLAWS_SEED = 1 << 32  # apart from the draws of every instance
KINDS = [field.name for field in fields(TaskKind)] + ["dropout", "blanks", "policy", "learner"]
BANDS = {"horizon": [0, 1, 5, 20, 60, 200], "n_context": [0, 3, 7, 12]}


def plan(instance, kind):
    """The steps to aim for; any drop-out; what blanks depend on, whether they share rows, and reach every proxy."""
    draws = LastingDraws(FLAWS_SEED + instance)
    steps, dropout, blank = draws.number(10_000, 40_000), draws.number() < 0.29, draws.number() < 0.28
    blanks = draws.choice("at random", "by context") if blank and kind.n_hidden else "none"
    return steps, dropout and kind.horizon > 1, blanks, draws.choice(False, True), draws.choice(False, True)


def with_dropout(table, kind, rng):
    """Cut episodes off by their first context and their action. As in a real table, nothing shows what came next."""
    table = table[table.row_type == "step"].drop(columns="row_type")
    dose = table.action.to_numpy(float) / (kind.n_actions - 1) - 0.5
    odds = np.log(0.3 / (kind.horizon - 1)) + table["context:measure_1"].clip(-2, 2) + dose
    leaves = (rng.random(len(table)) < special.expit(odds)) & ~table.terminated
    return table.assign(truncated=leaves)[leaves.groupby(table.episode).cumsum() == leaves]


def with_blanks(table, columns, blanks, together, rng):
    """Blank about a fifth of each column: cell by cell, or `together` on the same rows."""
    chance = special.expit(-1.5 + (blanks == "by context") * table[["context:measure_1"]].clip(-2, 2).to_numpy())
    blank = rng.random((len(table), 1 if together else len(columns))) < chance
    table = table.copy()
    table[columns] = np.where(blank, np.nan, table[columns])
    return table


def logged(env, instance, model):
    """The log, the policies that can be valued on it, and what the results record of it."""
    kind, rng, names = model.kind, np.random.default_rng([instance, 1]), list(model.policies)
    steps, dropout, blanks, together, every = plan(instance, kind)
    size = int(np.clip(steps / collect(env, 200, instance).lengths.mean(), 400, 6000))
    data = collect(env, size, instance)
    scale = data.steps.returns(1.0).std() / np.sqrt(size)
    if dropout or blanks != "none":
        table = with_dropout(data.to_table(), kind, rng) if dropout else data.to_table()
        if blanks != "none":
            # `usual` reads every proxy but the last, and `by-proxy` the last alone.
            shown = [name for name in table if "proxy_" in name and "private" not in name]
            private = [name for name in table if "private" in name]
            columns, names = (shown + private, ["fixed"]) if every else (shown[-1:] + private[-1:], ["usual", "fixed"])
            table = with_blanks(table, columns, blanks, together, rng)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*filled")
            data = Trajectories.from_table(table, missing="indicate")
    facts = {"dropout": dropout, "blanks": blanks, "episodes": size, "steps": int(data.lengths.sum()), "scale": scale}
    return data, names, facts


def timed(call, *arguments):
    started = time.perf_counter()
    return call(*arguments), time.perf_counter() - started


def on_columns(policy, columns):
    return lambda observations: policy(observations[:, columns])


def study(instance, truths):
    """A row for each policy, and the instance's true values with their standard errors."""
    env, model = gym.make("ProxRL/RandomLog-v0", instance=instance), RandomLog(instance)
    data, names, facts = logged(env, instance, model)
    # Each indicator of blanks follows its own column, so the original columns do not all lead.
    columns = [data.labels.observations.index(name) for name in model.columns.observation]
    rows, truths, fitted = [], dict(truths), None
    for name in names:
        policy = target_policy(env, name)
        if name not in truths:
            truths[name] = monte_carlo_value(env, policy, 1.0, TRUTH_MULTIPLE * facts["episodes"], TRUTH_SEED)
        row = {"instance": instance, **asdict(model.kind), **facts, "policy": name}
        row["truth"], row["truth_stderr"] = truths[name]
        try:
            if fitted is None:
                fitted, fit_seconds = timed(MarginalProximalDR().fit, data)
            result, seconds = timed(fitted.estimate, on_columns(policy, columns))
        except ValueError as refusal:
            print(f"Instance {instance}, {name}: {refusal}")
            rows.append(row | {"estimate": np.nan, "stderr": np.nan, "warnings": "refused", "learner": "none"})
            continue
        rows.append(
            row
            | {"estimate": result.value, "stderr": result.stderr, "learner": result.settings.get("bridges")}
            | {"warnings": " ".join(warning.code for warning in result.warnings)}
            | {"fit_seconds": fit_seconds, "estimate_seconds": seconds}
        )
    return rows, truths


def figures(runs):
    """`width` is the median half-width over that which the median error calls for, in units of each `scale`."""
    errors, margins = (runs.estimate - runs.truth) / runs.scale, 1.96 * runs.stderr / runs.scale
    covered, warned = errors.abs() <= margins, runs.warnings != ""
    shares = {"silent": (~covered & ~warned).mean(), "warned": warned.mean(), "covered": covered.mean()}
    return {"runs": len(runs), **shares, "width": margins.median() / (1.96 * errors.abs().median() / 0.6745)}


def report(runs):
    runs = runs.fillna({"warnings": ""})
    rows = {("all", ""): figures(runs)}
    for kind in KINDS:
        values = pd.cut(runs[kind], BANDS[kind]) if kind in BANDS else runs[kind]
        rows |= {(kind, str(value)): figures(part) for value, part in runs.groupby(values, observed=True)}
    print("silent: missed the truth with no warning. width: the half-width over what the errors need.")
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string(), end="\n\n")
    for code, count in runs.warnings.str.split().explode().value_counts().items():
        print(f"{count:>5}  {code}")


def run(instances, jobs, cache, out):
    """Both files are written after each instance, so a run that stops early keeps what it found."""
    truths, rows = json.loads(cache.read_text()) if cache and cache.exists() else {}, []
    studies = Parallel(jobs, return_as="generator")(delayed(study)(i, truths.get(str(i), {})) for i in instances)
    for instance, (part, found) in zip(instances, studies, strict=True):
        truths[str(instance)] = found
        rows += part
        if cache:
            cache.write_text(json.dumps(truths))
        if out:
            pd.DataFrame(rows).to_csv(out, index=False)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, metavar="N", help="the first instance (1000)")
    parser.add_argument("--count", type=int, default=100, metavar="N", help="how many instances (100)")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="processes, or -1 for every core (1)")
    parser.add_argument("--truths", type=Path, metavar="FILE", help="keep the true values in this JSON file")
    parser.add_argument("--out", metavar="FILE", help="also write every estimate as CSV")
    parser.add_argument("--summary", metavar="FILE", help="only print the summary of a saved CSV")
    given = parser.parse_args()
    if given.summary:
        report(pd.read_csv(given.summary))
    else:
        report(run(range(given.first, given.first + given.count), given.jobs, given.truths, given.out))
