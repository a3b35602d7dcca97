"""From a log to a fitted twin. Importing this loads torch."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np

from proxrl_envs import Trajectories, collect
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.fields import IMPUTED, MARKED
from proxrl_envs.data.log import Labels
from proxrl_envs.data.steps import Steps
from proxrl_envs.simulation.registry import environment_of
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.roles.blanks import blank_share
from proxrl_eval.roles.reductions import TwoViews
from proxrl_eval.twin import resampling
from proxrl_eval.twin.check import TwinCheck
from proxrl_eval.twin.fitted import FittedTwin
from proxrl_eval.twin.model import Model
from proxrl_eval.twin.resampling import HALVES, MEMBERS
from proxrl_eval.twin.rollouts import Coverage
from proxrl_eval.twin.schema import Schema
from proxrl_eval.twin.search import Candidate, Search, side_by_side
from proxrl_eval.twin.simulator import Learned, Starts
from proxrl_eval.twin.start import Start
from proxrl_eval.twin.training import Trainer

STAGES = 5 + MEMBERS // 2  # that `fit` reports
_LEAST_UNITS, _LEAST_STEPS = 10, 200
_MOST_CELLS = 12_000_000  # steps times columns, that are held for a fit; its updates could hardly show it more
_HELD_SHARE, _MOST_HELD_STEPS = 0.2, 20_000
_MOST_STARTS = 20_000
_USUAL_STEPS = 40_000  # beyond which a log gets more updates, by the root of its size
_SIMULATED, _SIMULATED_STEPS = 16, (100_000, 600_000)  # episodes for each logged one, and the range of their steps


def fit(problem: Problem, form: tuple[int, bool] | None, effort: float, advance: Callable[[], object]) -> FittedTwin:
    """`form` is the size of the hidden state and whether it is a class, if given. `advance` is told of each stage."""
    rng = np.random.default_rng(problem.seed)
    clusters = None if problem.clusters is None else np.unique(problem.clusters, return_inverse=True)[1]
    units = np.arange(problem.n_episodes) if clusters is None else clusters
    halves = resampling.assign(units, rng)
    used = _used(problem.data.steps, rng)
    logs = [each.data.steps.select(used) for each in problem._imputations()]
    places, steps = problem.survey.sampled[used] if problem.survey else used, logs[0]
    weights = np.ones(len(used)) if steps.weights is None else steps.weights / steps.weights.mean()
    held = _held_out(steps, units[places], rng)
    schema = Schema.fit(steps, problem.proxies.context, isinstance(problem.reduction, TwoViews))
    trainers = [Trainer(schema, schema.transform(each)) for each in logs]
    effort *= np.sqrt(max(len(steps.actions) / _USUAL_STEPS, 1))
    search = Search(trainers[0], weights, held, units[places], effort, problem.seed)
    start = Start.of(schema, trainers[0].table)
    if form and form[0] > (cells := start.left.shape[1]) and not form[1]:
        raise ValueError(f"dimensions={form[0]} needs as many proxies, and this log has {cells}")
    if form and form[0] > 1 and not cells:
        raise ValueError(f"classes={form[0]} needs a proxy, and every column of this log is context")
    best = search.form(start, form)
    advance()
    for choose in (search.clock, search.feedback, search.decay):
        best = choose(best)
        advance()
    shares = HALVES[halves[places]].T
    members = tuple(_members(search, best, trainers, shares, advance))
    some = rng.permutation(len(used))[:_MOST_STARTS]
    starts = Starts(schema.first_contexts(steps)[some], (shares * weights)[:, some].astype(np.float32))
    simulator = Learned(schema, members, starts, _named(problem.data, schema), steps.action_features)
    length = steps.lengths.mean()
    wanted = np.clip(_SIMULATED * problem.n_episodes * length, *_SIMULATED_STEPS) * np.clip(2 * effort, 0.1, 1)
    n_simulated = max(int(wanted / length), 50 * MEMBERS)
    check = _checked(simulator, best.model, steps.select(held), n_simulated // 4, problem)
    timed, returns = best.model.parameters["fixed.inputs"].all(), steps.returns(problem.gamma, problem.horizon)
    twin = FittedTwin(
        simulator,
        problem.gamma,
        problem.horizon,
        problem.seed,
        n_simulated,
        {"state": str(best.model), "steps": "differ" if timed else "alike"},
        (*problem.decisions, *search.record),
        (*check.warnings, *_doubts(problem, start)),
        Coverage.fit(simulator, schema.longest, n_simulated, len(steps.actions), problem.seed),
        check,
        problem.logged,
        np.quantile(returns, np.linspace(0, 1, 201), weights=weights, method="inverted_cdf"),
        clusters,
        halves,
    )
    advance()
    return replace(twin, allowance=_error_on_the_log(twin, problem))


def _used(steps: Steps, rng: np.random.Generator) -> Array:
    """The episodes that the fit draws its batches from, in a random order."""
    order = rng.permutation(steps.n_episodes if steps.weights is None else np.flatnonzero(steps.weights))
    width = steps.n_columns + (0 if steps.private is None else steps.private[0].size) + steps.n_actions
    return order[: max(np.searchsorted(steps.lengths[order].cumsum(), _MOST_CELLS / width), 100)]


def _held_out(steps: Steps, units: Array, rng: np.random.Generator) -> Array:
    """Some of the episodes, a whole cluster at a time."""
    labels, codes = np.unique(units, return_inverse=True)
    if len(labels) < _LEAST_UNITS or len(steps.actions) < _LEAST_STEPS:
        word = "episodes" if steps.clusters is None else "clusters"
        raise ValueError(
            f"this log is too small for a twin: it has {len(labels):,} {word} and {len(steps.actions):,} steps, and a "
            f"twin needs {_LEAST_UNITS} and {_LEAST_STEPS}; collect more, or use MarginalProximalDR"
        )
    count = max(round(len(labels) * min(_HELD_SHARE, _MOST_HELD_STEPS / len(steps.actions))), 2)
    return np.flatnonzero(rng.permutation(len(labels))[codes] < count)


def _members(
    search: Search, best: Candidate, trainers: list[Trainer], shares: Array, advance: Callable[[], object]
) -> Iterator[Model]:
    """A refit on each half-sample. If the log has context to draw, they take the imputations in turn."""
    tasks = list(zip(cycle(trainers), shares, range(MEMBERS)))
    for pair in zip(tasks[::2], tasks[1::2], strict=True):
        for member in side_by_side(lambda task: search.refit(best, *task), pair):
            if member is None or not np.isfinite(best.fits).all():
                raise ValueError(
                    "the twin's fit diverged: its likelihood is not finite. Look for columns or rewards with a few "
                    "extreme values, try another seed=, or use MarginalProximalDR"
                )
            yield member
        advance()


def _named(data: Trajectories, schema: Schema) -> Labels:
    def names(given: tuple[str, ...], word: str, count: int) -> tuple[str, ...]:
        return given[:count] or tuple(f"{word}{number}" for number in range(count))

    doses = data.steps.doses
    return Labels(
        names(data.labels.observations, "observation_", data.steps.n_columns),
        names(data.labels.private, "private_", len(schema.private_coder.constants)),
        names(data.labels.actions, "dose_", doses.size) if doses else names(data.labels.actions, "", data.n_actions),
        action_features=data.labels.action_features,
    )


def _checked(simulator: Learned, model: Model, held: Steps, n: int, problem: Problem) -> TwinCheck:
    """`model` never saw the `held` episodes."""
    schema, starts = simulator.schema, simulator.starts
    alone = replace(simulator, members=(model,), starts=replace(starts, weights=starts.weights.sum(0)[None]))
    simulated = collect(environment_of("Twin", replace(alone, drop_out=True), schema.longest), n, problem.seed).steps
    private = held.n_columns + np.arange(len(simulator.labels.private))
    columns = np.concatenate([schema.shown, private, schema.context[schema.moving]])
    # The twin gives a proxy that the log only filled in for the moment a value of its own.
    flags = zip((held.missing, held.private_missing), (0, held.n_columns), strict=True)
    filled = [first + np.flatnonzero((own == IMPUTED).any(0)) for own, first in flags if own is not None]
    columns = columns[~np.isin(columns, np.concatenate([[], *filled]))]
    return TwinCheck.of(replace(held, whole=None), simulated, simulator.labels, columns, problem.gamma)


def _doubts(problem: Problem, start: Start) -> tuple[Caveat, ...]:
    """What the log itself says against any twin of it."""
    found = problem.conclude(problem.logged.returns).warnings
    found += caveats.MISSING_CONTEXT.check(blank_share(problem.data.steps, problem.proxies.context, (MARKED,))[0])
    if not start.left.shape[1]:
        return found
    correlations, noise = start.correlations()
    return found + (caveats.UNRELATED_PROXIES.check(correlations.max(initial=0) / noise) or problem._breaches)


def _error_on_the_log(twin: FittedTwin, problem: Problem) -> float:
    """How far the twin is, beyond noise, from the one value that is known. Every interval allows for as much."""
    own, known = twin.estimate(None), problem.conclude(problem.logged.returns)
    return float(np.sqrt(max((own.value - known.value) ** 2 - known.stderr**2, 0)))
