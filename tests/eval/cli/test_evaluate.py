"""`proxrl evaluate`."""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from proxrl_envs import Trajectories, collect
from proxrl_eval import MarginalProximalDR, NoProxy
from tests.helpers import changed, without_prior


@pytest.fixture
def frame(log, optim, tmp_path):
    """A user's export: labelled actions, one categorical observation, no prior step."""
    frame = changed(without_prior(log[:2000]), final_observations=None).to_table()[
        ["episode", "step", "action", "reward"]
    ]
    seen, names = log.steps.observations[:6000], np.array(["a-wait", "b-<i>treat"])
    frame = frame.assign(
        action=names[frame.action.to_numpy(int)], **{"[red]sign\x1b": np.array(list("xyz"))[seen.argmax(1)]}
    )
    frame.assign(proposed=names[optim(seen)], **{"p_b-<i>treat": optim(seen), "p_a-wait": 1 - optim(seen)}).to_csv(
        tmp_path / "log.csv", index=False
    )
    (tmp_path / "my_rules.py").write_text(
        "import numpy as np\nprint('noise')\ndef optim(o): return np.where(o[:, 1] == 1, 'b-<i>treat', 'a-wait')"
    )
    return frame


ALL = "evaluate log.csv --policy-column proposed --policy-probabilities 'p_b-<i>treat,p_a-wait'"
ONE = "evaluate log.csv --ignore 'p_b-<i>treat,p_a-wait' --policy-column Proposed"


def test_every_way_to_give_a_policy_agrees_with_the_library(proxrl, frame, optim):
    expected = MarginalProximalDR(gamma=0.9, horizon=2, seed=4).fit(Trajectories.from_table(frame)).estimate(optim)
    flags = "--gamma 0.9 --horizon 2 --seed 4 --json"
    single = json.loads(proxrl(f"{ONE} {flags}"))
    assert (single["value"], single["improvement"]["value"]) == (expected.value, expected.improvement().value)
    assert single["log"]["columns"]["proposed"] == "policy"
    assert single["ordinary"] == single["unconfounded"]
    assert single["ordinary"]["interval"][1] < single["interval"][0]
    several = json.loads(proxrl(f"{ALL} --policy my_rules:optim {flags}"))
    assert [policy["value"] for policy in several["policies"]] == [expected.value] * 3


@pytest.mark.parametrize(
    ("names", "accepted"),
    [("B-<i>treat (p),a-wait (p)", True), ("first,second", False), ("p_b-<i>treat,other", None)],
)
def test_probability_columns_are_matched_by_name_then_by_order_and_never_against_a_name(proxrl, frame, names, accepted):
    treats = 1 * (frame.iloc[:, -1] == "y")
    frame.assign(**dict(zip(names.split(","), (treats, 1 - treats), strict=True))).to_csv("p.csv", index=False)
    command = f"evaluate p.csv --policy-probabilities '{names}' --policy my_rules:optim --json"
    if accepted is None:
        assert "stands in the place of a-wait" in proxrl(command, fails=True)
        return
    result = json.loads(proxrl(command))
    assert (result["policies"][0]["value"] == result["policies"][1]["value"]) == accepted
    assert f"{names.split(',')[accepted]!r} for a-wait" in result["log"]["notes"][0]


def test_context_can_be_marked_in_an_npz(proxrl, frame, log, optim):
    log.save("log.npz")
    Path("numbers_rule.py").write_text("def optim(o): return o[:, 1]")
    result = json.loads(proxrl("evaluate log.npz --policy numbers_rule:optim --context '*' --json"))
    assert result["value"] == MarginalProximalDR(reduction=NoProxy()).fit(log).estimate(optim).value


def test_proxies_and_constant_policies_in_an_npz(proxrl):
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(400, 3))
    Trajectories(rng.integers(2, size=(400, 3, 2)), actions, actions, context=[1]).save("log.npz")
    result = json.loads(proxrl("evaluate log.npz --proxies x1 --always 1 --always 0 --json"))
    assert result["log"]["columns"] == {"x0": "context", "x1": "observation"}
    assert result["differences"][0]["value"] == pytest.approx(3, abs=0.1)
    assert "both" in proxrl("evaluate log.npz --proxies x1 --context x1 --always 1", fails=True)


def test_a_treatment_effect_from_one_row_for_each_patient(proxrl):
    rng = np.random.default_rng(0)
    ill = rng.random(20_000) < 0.5
    treated, sign, lab = rng.random((3, 20_000)) < np.where(ill, 0.85, 0.15)
    drug, ward = np.where(treated, "Drug, high dose", "No drug"), rng.choice(["", "north"], 20_000)
    columns = {"sign": sign, "lab": lab, "ward": ward, "drug": drug, "days": 1 * treated - 3 * ill}
    pd.DataFrame(columns).to_csv("patients.csv", index=False)
    command = (
        "evaluate patients.csv --action drug --reward days --proxies sign --private lab "
        "--always 'Drug, high dose' --always 'no drug'"
    )
    (difference,) = json.loads(proxrl(f"{command} --json"))["differences"]
    assert (difference["policy"], difference["minus"]) == ("always Drug, high dose", "always No drug")
    assert difference["value"] == pytest.approx(1, abs=0.15)
    assert difference["ordinary"]["value"] < 0
    title = "Difference: always Drug, high dose minus always No drug"
    assert title in proxrl(f"{command} --verbose --report page.html")
    assert title in Path("page.html").read_text()
    assert "no episode column" in proxrl(f"{command} --episode episode", fails=True)


def test_a_users_estimator_is_named_and_not_spoken_for(proxrl, frame):
    Path("own.py").write_text(
        "from proxrl_eval import Estimate\n"
        "class Mine:\n    def fit(self, data): return self\n    def estimate(self, policy): return Estimate([0, 1])\n"
        "class Bare(Mine):\n    def estimate(self, policy): return 0.5\n"
        "class Wordy(Mine):\n    def estimate(self, policy): return 'high'\n"
    )
    result = json.loads(proxrl(f"{ONE} --estimator own:Mine --json"))
    assert (result["estimator"], "does not state" in result["assumption"]) == ("own:Mine", True)
    assert "must return Estimate" in proxrl(f"{ONE} --estimator own:Bare --json", fails=True)
    assert "every estimate failed" in proxrl("benchmark --env NoisyObs -e own:Wordy --only --runs 1 -j 1", fails=True)


def test_text_stays_text(proxrl, frame, tmp_path):
    output = proxrl(f"{ALL} --verbose --report page.html")
    assert "[red]sign\\x1b" in proxrl(ALL)
    assert (
        output.index("2,000") < output.index("[red]sign\\x1b") < output.index("ordinary") < output.index("Assumption")
    )
    page = (tmp_path / "page.html").read_text()
    assert ("<i>" not in page, "b-&lt;i&gt;treat" in page, page.count("data:image/png")) == (True, True, 4)


def test_proposals_that_read_something_else_warn(proxrl, frame):
    frame.to_csv("plain.csv", index=False)
    warnings = json.loads(proxrl("evaluate plain.csv --policy-column action --json"))["warnings"]
    assert [warning["code"] for warning in warnings] == ["inconsistent_proposals"]


def test_an_npz_and_a_saved_model(proxrl, d3rlpy, log):
    log.save("log.npz")
    algo = d3rlpy.algos.DQNConfig().create()
    algo.build_with_dataset(log[:10].to_d3rlpy())
    algo.save("model.d3")
    result = json.loads(proxrl("evaluate log.npz --d3rlpy-model model.d3 --json"))
    assert result["value"] == MarginalProximalDR().fit(log).estimate(algo).value
    assert "pickle" in proxrl("evaluate --help")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate log.csv", "give a policy"),
        ("evaluate absent.csv --policy-column proposed", "no file"),
        ("evaluate log.csv --policy-column propose", "Did you mean 'proposed'"),
        ("evaluate log.csv --policy-column p_a-wait", "row 2, column 'p_a-wait': the log never shows"),
        ("evaluate log.csv --policy-probabilities p_a-wait", "each of the 2 actions"),
        ("evaluate log.csv --policy model.d3", "module:name"),
        (f"{ONE} --policy my_rules:broken --json", "IndexError"),
        (f"{ONE} --estimator ProximalDR --json", "no prior step"),
        (f"{ONE} --always a-wiat", "Did you mean 'a-wait'"),
        (f"{ONE} --always 0", "--always must be one of"),
        (f"{ONE} --always a-wait --always A-Wait", "given twice"),
        (f"{ONE} --estimator MeanReward --unpooled", "pool steps"),
        (f"{ONE} --report log.csv", "overwrite"),
    ],
)
def test_errors(proxrl, frame, command, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "my_rules", type("rules", (), {"broken": lambda o: o[:, 99]}))
    assert message in proxrl(command, fails=True)


def test_the_belief_is_in_the_json_and_the_report(proxrl, tmp_path):
    collect(gym.make("ProxRL/PointTreatment-v0"), 1000).save(tmp_path / "log.npz")
    found = json.loads(proxrl("evaluate log.npz --always 1 --json --report page.html"))["diagnostics"]
    assert (found["hidden_dimensions"], list(found["loadings"]), len(found["explained"])) == (
        1,
        ["w", "z (private)"],
        1,
    )
    assert f"the belief explains {found['explained'][0]:.0%}" in (tmp_path / "page.html").read_text()


@pytest.fixture
def treatments(tmp_path):
    """One step each, in which the drug adds 1 and a unit of fluids adds 4."""
    rng = np.random.default_rng(0)
    drug, fluids = rng.integers(2, size=400), rng.choice([0, 0.5], 400)
    columns = {"age": rng.integers(2, size=400), "drug": np.array(["no", "yes"])[drug], "fluids": fluids}
    proposals = {"new_fluids": 0.5, "new_drug": "Yes", "both": "fluids=0.50, drug=yes"}
    pd.DataFrame(columns | proposals | {"reward": drug + 4 * fluids}).to_csv(tmp_path / "log.csv", index=False)
    return "evaluate log.csv --context age --ignore new_fluids,new_drug,both"


@pytest.mark.parametrize("action", ["--action drug,fluids", "--action drug --action fluids"])
def test_every_way_to_name_a_combination(proxrl, treatments, action):
    policies = "--policy-column new_fluids,new_drug --policy-column both --always yes+0.5 --always fluids=0+drug=yes"
    result = json.loads(proxrl(f"{treatments} {action} {policies} --json"))
    assert [policy["value"] for policy in result["policies"]] == pytest.approx([3, 3, 3, 1], abs=0.1)
    assert result["log"]["actions"][1] == "drug=no+fluids=0.5"


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("--always drug=yes", "must be one of 'drug=no+fluids=0'"),
        ("--policy-column new_drug", "a policy column for each of drug,fluids"),
        ("--policy-column new_drug,new_fluids,both", "each of the 2 action columns"),
        ("--policy-column new_drug,both", "column 'both': the log never shows the proposed value"),
        ("--policy-column new_fluids,both", "'new_fluids' names action column fluids"),
    ],
)
def test_a_wrong_combination_is_named(proxrl, treatments, policy, message):
    assert message in proxrl(f"{treatments} --action drug,fluids {policy}", fails=True)


def test_a_stored_log_keeps_its_combinations(proxrl, treatments):
    with pytest.warns(UserWarning, match="one step"):
        data = Trajectories.from_table("log.csv", action="drug,fluids", proxies=[], ignore=["both", "new_drug"])
    data.save("log.npz")
    result = json.loads(proxrl("evaluate log.npz --always fluids=.5+drug=no --json"))
    assert result["value"] == pytest.approx(2, abs=0.1)
