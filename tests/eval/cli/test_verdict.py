"""What `proxrl evaluate` concludes, and for whom."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from proxrl_eval import Estimate
from proxrl_eval.caveats import Caveat
from proxrl_eval.cli.verdict import Verdict

BOTH = "--always drug --always rest"
CONFOUNDED = "evaluate ill.csv --proxies sign --private lab"


def around(value, stderr, seed=0, warnings=()):
    noise = np.random.default_rng(seed).normal(size=400)
    return Estimate(value + (noise - noise.mean()) / noise.std(ddof=1) * 20 * stderr, warnings)


@pytest.fixture
def ill(tmp_path):
    """The drug adds 1, but goes to the ill, who lose 3."""
    rng = np.random.default_rng(0)
    ill = rng.random(3000) < 0.5
    treated, sign, lab = rng.random((3, 3000)) < np.where(ill, 0.85, 0.15)
    columns = {"sign": sign, "lab": lab, "action": np.where(treated, "drug", "rest"), "reward": treated - 3.0 * ill}
    pd.DataFrame(columns).to_csv(tmp_path / "ill.csv", index=False)


@pytest.mark.parametrize(
    ("values", "lead"),
    [
        ([(0, 0), (3, 1)], "b is ahead of a by 3.0 (95% interval 1.0 to 5.0): beyond noise."),
        ([(1.5, 1), (0, 0)], "a is ahead of b by 1.5 (95% interval -0.5 to 3.5): within noise."),
        ([(2.1, 1), (0, 0), (-9, 0)], "within noise, allowing for 2 comparisons."),
        ([(1, 0.1), (0, 0), (-1, 5)], "beyond noise, but c could be the best."),
        ([(1, 1), (1, 1)], "a and b are level: the log cannot tell them apart."),
        ([(3, 1)], "a is worth 3.0 (95% interval 1.0 to 5.0)."),
    ],
)
def test_the_lead(values, lead):
    estimates = {name: around(*each) for name, each in zip("abc", values, strict=False)}
    assert Verdict.of(estimates).lines[0].endswith(lead)


def test_the_first_warning_is_the_contests_and_else_a_losers():
    one, two = Caveat("one", "First."), Caveat("two", "Second.")
    estimates = {"a": around(2, 1), "b": around(1, 1), "c": around(0, 1, warnings=[two])}
    assert Verdict.of(estimates).lines[-1] == "Warning for c: [two] Second."
    estimates["b"] = around(1, 1, warnings=[one, two])
    assert Verdict.of(estimates).lines[-1] == "Warning 1 of 2: [one] First."


def test_every_output_opens_with_the_verdict(proxrl, ill):
    verdict = json.loads(proxrl(f"{CONFOUNDED} {BOTH} --json"))["verdict"]
    assert (verdict["policy"], verdict["minus"], verdict["beyond_noise"]) == ("always drug", "always rest", True)
    assert verdict["margin"]["value"] == pytest.approx(1, abs=0.3)
    ordinary = verdict["ordinary"]
    assert ordinary["gap"]["value"] == pytest.approx(verdict["margin"]["value"] - ordinary["value"])
    assert (ordinary["value"] < 0, ordinary["gap"]["beyond_noise"]) == (True, True)

    brief, full = (proxrl(f"{CONFOUNDED} {BOTH} {flag}").splitlines() for flag in ("", "--verbose --report page.html"))
    assert brief[0] == full[0] == verdict["text"][0]
    assert len(brief) <= 24 < len(full)
    assert max(map(len, brief)) <= 100
    assert any("each row is read as an episode" in line for line in brief)
    assert any("ordinary" in line and line.endswith("beyond noise.") for line in brief)
    page = Path("page.html").read_text()
    assert page.index(brief[0]) < page.index("<h2")


def test_one_policy_is_held_against_the_log(proxrl, ill):
    result = json.loads(proxrl(f"{CONFOUNDED} --always rest --json"))
    assert result["verdict"]["margin"] == result["improvement"]
    assert result["verdict"]["text"][0].startswith(
        f"always rest is behind the log by {-result['improvement']['value']:.3f}"
    )


def test_a_bound_reaches_zero_at_the_verdicts_robustness(proxrl, ill):
    share = json.loads(proxrl(f"{CONFOUNDED} {BOTH} --json"))["verdict"]["robustness"]
    result = json.loads(proxrl(f"{CONFOUNDED} {BOTH} --sensitivity {share},{share} --json"))
    margin = result["verdict"]["margin"]
    bounds = margin["sensitivity"]
    assert (bounds["low"], bounds["high"]) == pytest.approx((0, 2 * margin["value"]), abs=1e-9)
    assert bounds["interval"][0] < -0.05
    assert result["differences"][0]["sensitivity"] == bounds
    assert f"explain {share:.0%} of the variation" in result["verdict"]["text"][1]


def test_the_shares_are_the_outcomes_and_then_the_actions(proxrl, ill):
    command = f"{CONFOUNDED} --always drug --sensitivity"
    first, second = (json.loads(proxrl(f"{command} {pair} --json")) for pair in ("0.1,0.5", "0.5,0.1"))
    widths = [each["sensitivity"]["high"] - each["sensitivity"]["low"] for each in (first, second)]
    assert widths[0] / widths[1] == pytest.approx((0.9 / 0.5) ** 0.5)  # each is sqrt(outcome * action / (1 - action))
    bounds = first["improvement"]["sensitivity"]
    assert f"{bounds['low']:.3f} to {bounds['high']:.3f}" in proxrl(f"{command} 0.1,0.5")


@pytest.mark.parametrize("shares", ["0.03", "3,3", "0.1,1", "a,b", "nan,0.1", "0.1,0.1,0.1"])
def test_bad_shares(proxrl, shares):
    assert "two shares" in proxrl(f"{CONFOUNDED} {BOTH} --sensitivity {shares}", fails=True)


def test_an_estimator_without_bounds_says_so(proxrl, ill):
    command = f"{CONFOUNDED} --always drug --estimator MeanReward"
    assert "cannot say how robust" in proxrl(command)
    assert "cannot give sensitivity bounds" in proxrl(f"{command} --sensitivity 0.1,0.1", fails=True)
