import pickle
import re

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxrl_envs import History, HistoryPolicy, Reads, Rule, collect, policy_value
from proxrl_envs.policies.protocol import by_name, never_draws
from proxrl_eval import MarginalProximalDR
from tests.envs.formats.visits import read
from tests.helpers import two_state_env

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

N = 300
RNG = np.random.default_rng(0)
T = pd.DataFrame(
    {
        "CD4": RNG.integers(100, 600, N),
        "blood pressure": RNG.choice([0, 0.1, 0.3, 0.7], N),
        "ward": RNG.choice(["east", "west", "north", None], N),
        "stage": RNG.choice([1, 2, 10], N),
        "smokes": RNG.choice(["Yes", "No"], N),
        "frail": RNG.choice(["true", "false"], N),
        "alone": RNG.choice(["true", "false", None], N),
        "action": RNG.integers(0, 2, N),
        "reward": RNG.normal(size=N),
    }
)
BP = T["blood pressure"]
CARE = ("treat", "wait")


@pytest.fixture(scope="module")
def data():
    return read(T, categorical="stage", context="*")[0]


def act(text, rows, columns=(), actions=(), step=0, past=None):
    seen = np.asarray(rows)[:, None]
    past = np.zeros((len(seen), 0), int) if past is None else np.array(past)
    return by_name(Rule(text), columns, actions).act(History(seen, past, past * 0.0, step)).tolist()


@pytest.fixture(scope="module")
def on_table(data):
    def run(text, actions=("0", "1"), kind=np.float64):
        return act(text, data.observations[:, 0].astype(kind), data.labels.observations, actions)

    return run


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" cd4 < 350 or\n`Blood Pressure` > .5", (T.CD4 < 350) | (BP > 0.5)),
        ("200 <= CD4 < 4e2 and not frail", (T.CD4 >= 200) & (T.CD4 < 400) & (T.frail == "false")),
        ("`blood pressure` <= 0.1", BP <= 0.1),
        ("`blood pressure` in (0.3, 0.7)", BP > 0.2),
        ("`blood pressure` - 0.1 <= 0", BP <= 0.1),
        ("`blood pressure` != 0 and 1 / `blood pressure` >= 10", BP == 0.1),
        ("ward == 'East'", T.ward == "east"),
        ('"east" != ward', T.ward != "east"),
        ("ward not in ('east', 'west')", ~T.ward.isin(["east", "west"])),
        ("ward in ('east')", T.ward == "east"),
        ("`ward (missing)` or `ward=west`", T.ward.isna() | (T.ward == "west")),
        ("stage > 1 and stage != '10'", T.stage == 2),
        ("-stage ** 2 < -50", T.stage == 10),
        ("smokes", T.smokes == "Yes"),
        ("smokes == 'no' and smokes == False and smokes == 0", T.smokes == "No"),
        ("frail == 'true' and frail == TRUE", T.frail == "true"),
        ("alone and True", T.alone == "true"),
        ("smokes + frail + (cd4 < 300) >= 2", (T.smokes == "Yes") * 1 + (T.frail == "true") + (T.CD4 < 300) >= 2),
        ("1 if cd4 < 200 else smokes", (T.CD4 < 200) | (T.smokes == "Yes")),
    ],
)
def test_it_acts_as_on_the_table(on_table, text, expected, kind):
    assert on_table(text, kind=kind) == expected.astype(int).tolist()


def test_results_are_labels():
    rows = [[0.0], [1.0], [2.0]]
    assert act("'Treat' if x0 else 'wait'", rows, actions=CARE) == [1, 0, 0]
    assert act("x0 > 0", rows, actions=("YES", "no")) == [1, 0, 0]
    assert act("x0 > 0", rows, actions=("-1", "1")) == [0, 1, 1]
    assert act("0.1 + x0 / 10", rows, actions=("0.3", "0.2", "0.1")) == [2, 1, 0]
    assert act("'none' if x0 == 0 else 50 * x0", rows, actions=("100", "50", "none")) == [2, 1, 0]
    assert act("'a' if x0 else 'A'", rows, actions=("A", "a")) == [0, 1, 1]
    assert act("2 - x0", rows) == [2, 1, 0]


def test_previous_action_and_step():
    rows, keep = [[0.0], [0.0]], "previous_action if step > 0 else 'wait'"
    assert act(keep, rows, actions=CARE) == [1, 1]
    assert act(keep, rows, actions=CARE, step=2, past=[[1, 0], [0, 1]]) == [0, 1]
    assert act("previous_action == 50", rows, actions=(), step=1, past=[[50], [1]]) == [1, 0]
    for test, first in [("== 0", 0), ("in (0, 1)", 0), ("< 1", 0), ("!= 0", 1), ("not in (0, 1)", 1)]:
        for actions in [(), ("0", "1")]:
            assert act(f"previous_action {test}", rows, actions=actions) == [first] * 2
    for text in ["previous_action", "1 - previous_action"]:
        with pytest.raises(ValueError, match=r"no value at the first step.*if step > 0 else"):
            act(text, rows)
    hot = ["previous_action=treat", "previous_action=wait"]
    assert act("'treat' if previous_action != 'treat' else 'wait'", [[0, 0], [1, 0], [0, 1]], hot, CARE) == [0, 1, 0]


@pytest.mark.parametrize(
    ("text", "columns", "reads"),
    [
        ("x0 > 0", [], Reads()),
        ("Step > 0", ["a"], Reads(step=True)),
        ("step > 0", ["step"], Reads()),
        ("previous_action == 1", ["a"], Reads(window=None)),
        ("previous_action == 1", ["previous_action"], Reads()),
        ("previous_action == 1", ["previous_action=0", "previous_action=1"], Reads()),
    ],
)
def test_it_reads_no_more_than_it_needs(text, columns, reads):
    assert by_name(Rule(text), columns, ()).reads == reads
    assert Rule(text)._reads_previous_action == ("previous" in text)


def test_it_is_a_value():
    rule = Rule("age > 65")
    bound = by_name(rule, ["age"], ["0", "1"])
    assert (repr(rule), rule.text, len({rule, Rule("age > 65")})) == ("Rule('age > 65')", "age > 65", 1)
    for policy in (rule, bound):
        assert isinstance(policy, HistoryPolicy)
        assert never_draws(policy)
        assert pickle.loads(pickle.dumps(policy)) == policy
        with pytest.raises(AttributeError):
            policy.text = "1"
    with pytest.raises(TypeError, match="a rule is a text"):
        Rule(1)


def _larger(part):
    signs = st.sampled_from(["+", "-", "*", "/", "<", "<=", "==", "!=", ">", ">="])
    return st.one_of(
        st.builds("({} {} {})".format, part, signs, part),
        st.builds("({} {} {} {} {})".format, part, signs, part, signs, part),
        st.builds("({} > 0 {} not {} < 1)".format, part, st.sampled_from(["and", "or"]), part),
        st.builds("({} if {} > 0 else {})".format, part, part, part),
        st.builds("({} {} ({}, 1))".format, part, st.sampled_from(["in", "not in"]), part),
        st.builds("(-{} ** 2)".format, part),
    )


@settings(max_examples=150)
@given(st.recursive(st.sampled_from(["x0", "x1", "step", "0", "2", "0.1", "True"]), _larger, max_leaves=8))
def test_it_means_what_python_means(text):
    rows, text = [[a, b] for a in (-1.0, 0.0, 0.1, 2.0) for b in (0.0, 0.3, 1.0)], f"{text} > 0.1"
    try:
        expected = [eval(text, {"x0": a, "x1": b, "step": 1}) for a, b in rows]
    except ZeroDivisionError:
        with pytest.raises(ValueError, match="divides by zero"):
            act(text, rows, step=1)
    else:
        assert act(text, rows, step=1) == act(text, np.float32(rows), step=1) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("größe = 1", "'=' at character 7 is not allowed. Write '=='"),
        ("a > 1 & b", "'&' at character 7 is not allowed. Write 'and'"),
        ("a > 1 OR b", "'OR' at character 7 cannot stand there. Write 'or'"),
        ("1 + abs(a)", "'abs(a)' at character 5 is a call"),
        ("lab.value > 1", "'.' at character 4 is not allowed. Put a column's name in backticks"),
        ("blood pressure > 1", "'pressure' at character 7 cannot stand there. Put a column's name in backticks"),
        ("a in [1, 2]", "'[' at character 6 is not allowed. Write a list in round brackets"),
        ("lambda: 1", "'lambda' at character 1"),
        ("a is None", "'is' at character 3"),
        ("a // 2", "'//' at character 3"),
        ("a % 2", "'%' at character 3"),
        ("a == 'east", "at character 6 is not allowed. Write plain quotes"),
        ("a and (b", "'(' at character 7 has no matching bracket"),
        ("a) + (b", "')' at character 2 has no matching bracket"),
        ("1 if a", "'if' at character 3 needs an 'else'"),
        ("a >", "'>' at character 3 cannot stand there"),
        ("a > 1,5", "a number has no commas"),
        ("a in (*b, 1)", "'*b' at character 7"),
        ("a in (1, 2) == b", "must end its comparison"),
        ("a > 1e999", "too large"),
        ("a\0", "at character 2"),
        (" ", "from 1 to 10,000 characters"),
        pytest.param("a" * 10**6, "from 1 to 10,000 characters", id="long"),
        *(
            pytest.param(text, "at most 100 operations", id="deep")
            for text in ["(" * 999 + "a" + ")" * 999, "-" * 9000 + "a", "a" + "+a" * 4000, "a" + "**a" * 200]
        ),
    ],
)
def test_what_is_outside_the_grammar_is_refused(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        Rule(text)


@pytest.mark.parametrize(
    ("text", "actions", "message"),
    [
        ("1 < cd5", (), "'cd5' at character 5 is not a column. Did you mean 'CD4'? A policy sees only the observation"),
        ("x0 > 1", (), "is not a column"),
        ("ward == east", (), "Put a label in quotes: 'east'"),
        ("ward == 'south'", (), "'south' at character 9 is no label of 'ward'. Its labels are 'east', 'north', 'west'"),
        ("stage in (1, 3)", (), "'3' at character 14 is no label of 'stage'"),
        ("ward > 1", (), "is neither a number nor true or false"),
        ("cd4 == 'low'", (), "'low' at character 8 is neither a number"),
        ("ward == 'east' or 'west'", (), "is not a test"),
        ("cd4 > 1", CARE, "'treat' if ... else 'wait'"),
        ("cd4 > 1", ("0", "1", "2"), "does not choose among the actions '0', '1', '2'"),
        ("'wait' if True else 'cure'", CARE, "'cure' at character 21 is not an action"),
        ("0", CARE, "is not an action. The actions are 'treat', 'wait'"),
        ("-1", (), "is not an action"),
        ("previous_action == 'cure'", CARE, "is no label of 'previous_action'"),
    ],
)
def test_what_the_log_lacks_is_refused_at_binding(data, text, actions, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        by_name(Rule(text), data.labels.observations, actions)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stage", "gives '2', which is not an action"),
        ("frail / 2", "gives 0.5, which is not an action"),
        ("1 / frail > 1", "'1 / frail' at character 1 divides by zero"),
        ("(-cd4) ** 0.5 > 1", "has no real value"),
        ("9 ** 9 ** 9 > 1", "overflows"),
        ("alone + 1 > 1", "is blank in some rows"),
    ],
)
def test_a_bad_value_is_refused_when_it_occurs(on_table, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        on_table(text)


def test_unnamed_columns_are_counted():
    with pytest.raises(ValueError, match=r"'x2' at character 1 is not a column.*'x0', 'x1'$"):
        Rule("x2 > 0").act(History.of_windows(np.zeros((3, 1, 2))))


def test_it_runs_in_an_environment(noisy):
    assert policy_value(noisy, Rule("looks_like_0 > 0")) == policy_value(noisy, lambda seen: seen[:, 0] > 0)
    unnamed = two_state_env()
    assert policy_value(unnamed, Rule("x0 > 0")) == policy_value(
        unnamed, lambda seen: seen.reshape(len(seen), -1)[:, 0] > 0
    )
    log = collect(gym.make("ProxRL/Drift-v0", horizon=4), 20, policy=Rule("previous_action != 1"), seed=0)
    assert (log.actions == [1, 0, 1, 0]).all()


def test_an_estimator_takes_it(data):
    fitted = MarginalProximalDR().fit(data)
    assert fitted.estimate(Rule("cd4 < 350")).value == fitted.estimate(lambda seen: seen[:, 0] < 350).value
