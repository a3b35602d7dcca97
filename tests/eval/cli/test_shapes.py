"""The command on tables of other shapes, and its advice when followed."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.envs.formats.visits import visits

T = visits(1000).drop(columns="bp").assign(rule=lambda t: t.ill)
RULE = "evaluate log.csv --policy-column rule --context '*' --json"
WIDE = T.pivot(index="episode", columns="step", values=["ill", "action", "reward", "rule"])


@pytest.mark.parametrize(
    ("table", "value"),
    [
        (WIDE.set_axis([f"{name}_{step}" for name, step in WIDE], axis=1), -0.6),
        (T.rename(columns={"episode": "patient_id", "step": "step_no"})[::-1], -0.6),
        (T.assign(reward=T.reward.where(T.step == 0)), -0.2),
        (T.assign(**{"note, free": [f"n{i}" for i in T.index], "gone": None, "step": T.step**2}), -0.6),
    ],
    ids=["wide", "other names", "outcome", "several"],
)
def test_the_flags_that_an_error_offers_mend_the_table(proxrl, table, value):
    table.to_csv("log.csv", index=False)
    flags = proxrl(RULE, fails=True).rpartition("add: ")[2]
    assert json.loads(proxrl(f"{RULE} {flags}"))["value"] == pytest.approx(value, abs=0.25)


def test_bins_apply_to_policy_columns_and_to_always(proxrl):
    T.to_csv("log.csv", index=False)
    right = json.loads(proxrl(f"{RULE} --always 1"))["policies"]
    T.assign(action=T.action * np.linspace(1, 90, len(T)), rule=T.rule * 7.5).to_csv("log.csv", index=False)
    found = json.loads(proxrl(f"{RULE} --action-bins 0 --always 20"))["policies"]
    assert [policy["value"] for policy in found] == [policy["value"] for policy in right]
    assert found[1]["policy"] == "always above 0"


@pytest.mark.parametrize("varies", [False, True])
def test_the_verdict_says_when_bins_blur_the_proposed_doses(proxrl, varies):
    doses = np.linspace(1, 90, len(T))
    T.assign(action=T.action * doses, rule=T.rule * (doses if varies else 7.5)).to_csv("log.csv", index=False)
    verdict = json.loads(proxrl(f"{RULE} --action-bins 0"))["verdict"]["text"]
    assert any("--continuous" in line for line in verdict) == varies


def test_lower_is_better_mirrors_the_negated_reward(proxrl):
    T.to_csv("log.csv", index=False)
    T.assign(reward=-T.reward).to_csv("costs.csv", index=False)
    for others in ("", "--always 0 --always 1"):
        gains = json.loads(proxrl(f"{RULE} {others}"))
        costs = json.loads(proxrl(f"{RULE.replace('log', 'costs')} {others} --lower-is-better"))
        assert costs["verdict"]["text"][:2] == [
            gains["verdict"]["text"][0] + " Lower is better.",
            gains["verdict"]["text"][1],
        ]
        assert costs["verdict"]["margin"]["value"] == pytest.approx(-gains["verdict"]["margin"]["value"])
        assert (costs.get("ranking"), costs["verdict"]["contenders"]) == (gains.get("ranking"), [])
        assert (costs["lower_is_better"], gains["lower_is_better"]) == (True, False)


def test_a_leak_is_named_beside_the_verdict_and_no_policy_may_read_it(proxrl):
    T.drop(columns="rule").assign(later=T.groupby("episode").ill.shift(-1)).to_csv("log.csv", index=False)
    Path("seers.py").write_text("def fair(o): return o[:, 0]\ndef seer(o): return o[:, 1]")
    output = proxrl("evaluate log.csv --policy seers:fair --context '*'")
    assert output.index("'later' holds the next step's 'ill'") < output.index("95% intervals")
    assert "withheld: later" in output
    assert "add: --keep later" in proxrl("evaluate log.csv --policy seers:seer --missing indicate", fails=True)
    assert "withheld" not in proxrl("evaluate log.csv --policy seers:seer --missing indicate --keep later")


@pytest.mark.parametrize(
    "flag", ["episode", "outcome", "context", "action-bins", "always", "by", "report", "delimiter"]
)
def test_an_empty_value_is_refused_by_its_flag(proxrl, flag):
    assert f"'--{flag}'" in proxrl(f"{RULE} --{flag} ''", fails=True)


def test_flags_for_propensities_codes_and_blank_outcomes(proxrl):
    proxrl("collect NoisyObs log.csv -n 20 --propensities")
    assert "propensity:value" in Path("log.csv").read_text()
    lab = np.random.default_rng(0).normal(size=len(T)).round(2)
    lab[::100] = -999
    reward = T.reward.mask((T.step == 2) & (T.episode < 5))
    T.assign(lab=lab, chance=0.5, reward=reward).to_csv("log.csv", index=False)
    command = "evaluate log.csv --always 1 --ignore rule --context '*' --propensity chance"
    assert "add: --missing-codes=-999 --missing impute" in proxrl(command, fails=True)
    assert "30 cells hold a missing code" in proxrl(f"{command} --missing-codes=-999 --missing impute")
    assert "5 episodes have a blank outcome" in proxrl(f"{command} --keep-values=-999")
