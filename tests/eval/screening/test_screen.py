"""Each check fires on a log with its fault, is silent without it, and takes any log."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from proxrl_envs import Trajectories, collect
from proxrl_eval.display.page import Page
from proxrl_eval.roles.assumptions import leaks
from proxrl_eval.screening import screen
from tests.eval.screening.studies import two_readings, weighed, weights_table
from tests.helpers import changed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def one_step(seen, actions, rewards, **options):
    return Trajectories(seen[:, None], 1 * actions[:, None], rewards[:, None], **options)


def study(n=2000, columns=3, slope=1.0):
    """The first column confounds."""
    rng = np.random.default_rng(0)
    seen = rng.normal(size=(n, columns))
    actions = 1 * (rng.random(n) < expit(slope * seen[:, 0]))
    return seen, actions, seen[:, 0] + actions + rng.normal(size=n)


def codes(found):
    return [each.code for each in found.warnings]


def test_weighting_balances_a_recorded_confounder():
    seen, actions, _ = log = study()
    found = screen(one_step(*log, context=range(3)))
    groups = seen[actions == 0, 0], seen[actions == 1, 0]
    expected = (groups[1].mean() - groups[0].mean()) / np.sqrt((groups[0].var() + groups[1].var()) / 2)
    assert found.before.sizes[0] == pytest.approx(expected)
    assert found.after.sizes.max() < 0.1
    assert [line[:9] for line in found.lines] == ["No column"]


@pytest.mark.parametrize("may_start", [False, True])
def test_an_action_that_is_never_changed_is_no_choice(may_start):
    seen, first, _ = study()
    rng = np.random.default_rng(1)
    starts = may_start * (rng.random((2000, 4)) < expit(seen[:, :1]))
    actions = 1 * np.maximum.accumulate(np.column_stack([first, starts]) > 0, axis=1)
    found = screen(Trajectories(seen[:, None].repeat(5, 1), actions, rng.normal(size=(2000, 5)), context=range(3)))
    assert max(each.rare for each in found.overlap) < 0.01
    assert found.after.sizes.max() < 0.1 < found.before.sizes[0]


def test_sampling_weights_count_as_copies():
    log, counts = study(600), np.arange(600) % 3
    weighted = screen(one_step(*log, weights=counts))
    copied = screen(one_step(*(each.repeat(counts, 0) for each in log)))
    assert weighted.before.sizes == pytest.approx(copied.before.sizes)


def test_a_fixed_rule_has_no_overlap_but_one_with_exceptions_has():
    seen, _, rewards = study()
    rule, exceptions = seen[:, 0] > 0, np.random.default_rng(1).random(2000) < 0.07
    assert "Overlap is poor" in repr(screen(one_step(seen, rule, rewards)))
    assert "Overlap is poor" not in repr(screen(one_step(seen, rule ^ exceptions, rewards)))


@pytest.mark.parametrize("missing", ["impute", "indicate"])
@pytest.mark.parametrize("context", ["*", ["age", "before"]])
def test_the_columns_that_give_the_outcome_away_are_named(missing, context):
    table, rng = weights_table(), np.random.default_rng(1)
    table = table.assign(**{f"x{i}": rng.normal(size=2000) + 0.1 * table.gain for i in range(30)}).round(1)
    table.loc[::4, "after"] = table.loc[::7, "gain"] = np.nan
    (warning,) = leaks(weighed(table, context=context, missing=missing))
    assert "from 'before' and 'after' without" in warning.message
    assert not leaks(weighed(table.drop(columns="after"), context=context, missing=missing))


def test_an_outcome_at_the_end_can_be_given_away():
    table = weights_table().rename_axis("episode").reset_index()
    assert leaks(weighed(pd.concat([table.assign(step=0), table.assign(step=1, treated=table.treated[::-1].values)])))


def test_innocent_exact_outcomes_are_not_accused():
    seen, actions, noise = study()
    rare = 1.0 * (np.arange(2000) < 2)
    outlier = np.append(1e6, noise[1:])
    assert not leaks(one_step(seen, actions, 100 * seen[:, 0] + actions))
    assert not leaks(one_step(seen > 0, seen[:, 0] > 0, 1.0 * (seen[:, 0] > 0)))
    assert not leaks(one_step(np.column_stack([seen, rare]), actions, rare))
    assert not leaks(one_step(np.column_stack([seen, 1e6 * (outlier > 100)]), actions, outlier))
    # A control task: the last position settles the pay, and the earlier actions moved it.
    pushes = np.random.default_rng(0).integers(2, size=(2000, 5))
    places = seen[:, :1] + pushes.cumsum(1) - pushes
    assert not leaks(Trajectories(places[..., None], pushes, places * [0, 0, 0, 0, 1]))


def test_a_mediator_taken_as_baseline_is_questioned():
    rng = np.random.default_rng(0)
    start, actions = rng.normal(35, 3, 1000), rng.integers(2, size=(1000, 2))
    middle = start - 2 * actions[:, 0] + 2 * rng.normal(size=1000)
    seen = np.column_stack([start, middle])[:, None].repeat(2, 1)
    found = screen(Trajectories(seen, actions, np.outer(middle + 0.5 * rng.normal(size=1000), [0, 1])))
    assert [name for name, _ in found.late] == ["column 1"]


def test_recorded_propensities_expose_a_late_column():
    seen, actions, rewards = study()
    seen[:, 2] += 0.4 * actions
    chances = expit(seen[:, 0] * (2 * actions - 1))[:, None]
    assert [name for name, _ in screen(one_step(seen, actions, rewards, propensities=chances)).late] == ["column 2"]


def test_a_column_that_alone_follows_the_action_is_questioned():
    seen, actions, rewards = study(columns=15, slope=0.3)
    assert not screen(one_step(seen, actions, rewards)).late
    seen[:, 5] += 2 * actions
    assert [name for name, _ in screen(one_step(seen, actions, rewards)).late] == ["column 5"]


def test_one_step_shows_both_orders_and_accuses_neither():
    right, wrong = (screen(two_readings(swapped=swapped)) for swapped in (False, True))
    assert codes(right) == codes(wrong) == []
    assert right.proxies.exchange.as_given == pytest.approx(wrong.proxies.exchange.exchanged)
    assert right.proxies.exchange.as_given[0] == pytest.approx(1, abs=0.2)
    assert "The answer rests on" in repr(wrong)
    assert "The answer rests on" not in repr(screen(two_readings(read=0)))


@pytest.mark.parametrize("options", [{}, {"read": 0}, {"read": -2}, {"habit": 2}, {"habit": -2}])
def test_several_steps_tell_a_swap(options):
    assert codes(screen(two_readings(3, **options))) == []
    assert ("roles_swapped" in codes(screen(two_readings(3, True, **options)))) == (options != {"read": 0})


def test_readings_among_the_context_are_offered_as_proxies():
    steps = two_readings().steps
    idle = np.random.default_rng(1).normal(size=(5000, 1))
    seen = np.hstack([steps.observations[:, 1:], steps.private, idle])
    found = screen(
        one_step(seen, steps.actions, steps.rewards + np.random.default_rng(2).normal(0, 3, 5000), context=range(3))
    )
    assert {each.column for each in found.candidates} == {"column 0", "column 1"}
    assert not screen(one_step(*study(), context=range(3))).candidates


def test_weak_and_idle_proxies_are_named():
    log, noise = two_readings(), np.random.default_rng(1).normal(size=(5000, 1))
    assert "proxies are weak" in repr(screen(changed(log, private=noise)))
    assert "noise: 'private column 1'" in repr(screen(changed(log, private=np.hstack([log.steps.private, noise]))))


@pytest.mark.parametrize("name", ["Ward", "NoisyObs", "Maintenance"])
def test_a_sound_log_has_no_finding(name):
    assert "nothing amiss" in repr(screen(collect(gym.make(f"ProxRL/{name}-v0"), 1000, seed=0)))


def drawn(episodes, steps=1, columns=2, n_actions=2, **options):
    rng, shape = np.random.default_rng(0), (episodes, steps)
    seen, actions = rng.normal(size=(*shape, columns)), rng.integers(n_actions, size=shape)
    return Trajectories(seen, actions, rng.normal(size=shape), **options)


def with_blanks(share):
    table = weights_table(300).assign(**{"private:again": lambda t: t.before + t.age})
    table.loc[: 300 * share, ["gain", "before"]] = table.loc[300 * (1 - share) :, "private:again"] = np.nan
    return weighed(table, missing="indicate", context="age")


ODD = {
    "one row": lambda: drawn(1),
    "three rows": lambda: drawn(3, private=np.ones((3, 1, 1))),
    "one long episode": lambda: drawn(1, 500),
    "one action": lambda: changed(two_readings(2, n=300), actions=np.ones(600, int)),
    "many actions": lambda: drawn(200, n_actions=40),
    "wide": lambda: drawn(40, 2, 700),
    "nothing varies": lambda: Trajectories(np.ones((50, 2)), np.eye(2, dtype=int)[[0, 1] * 25], np.zeros((50, 2))),
    "no reward": lambda: changed(two_readings(2, n=500), rewards=np.zeros(1000)),
    "the action as a column": lambda: changed(log := two_readings(n=500), private=1.0 * log.steps.actions[:, None]),
    "equal views": lambda: changed(log := two_readings(2, n=500), private=log.steps.observations[:, 1:]),
    "one weight": lambda: drawn(100, weights=np.arange(100) == 0),
    "two clusters": lambda: drawn(100, 2, clusters=np.arange(100) % 2),
    "some blanks": lambda: with_blanks(0.2),
    "mostly blanks": lambda: with_blanks(0.98),
}


@pytest.mark.parametrize("case", ODD)
def test_any_log_is_screened(case):
    found = screen(ODD[case]())
    assert found.lines
    json.dumps(found.as_json(), allow_nan=False)
    found.add_to(Page("A log"))


def test_the_command_prints_findings_first_and_keeps_text_as_text(proxrl):
    weights_table().rename(columns={"after": "<b>$\\x$"}).to_csv("log.csv", index=False)
    command = "check log.csv --action treated --outcome gain --context '*'"
    output = proxrl(f"{command} --report page.html")
    assert output.startswith("[outcome_given_away]")
    assert output.index("Balance") < output.index("What the data cannot decide")
    page = Path("page.html").read_text()
    assert "<b>" not in page
    assert "image/png" in page
    assert json.loads(proxrl(f"{command} --json"))["warnings"][0]["code"] == "outcome_given_away"
    assert "no input" in proxrl(f"{command} --report log.csv", fails=True)


def test_the_command_reads_many_files(proxrl):
    for seed in (0, 1):
        two_readings(2, n=300, seed=seed).to_table(f"log{seed}.csv")
    assert "600 episodes" in proxrl("check 'log*.csv' --local-ids")
