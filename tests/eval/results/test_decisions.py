"""What the default chose, and what may not change its choice."""

import json
from dataclasses import replace

import numpy as np
import pytest

from proxrl_envs import Trajectories
from proxrl_eval import Kernel, Linear, MarginalProximalDR, ProximalDR
from tests.eval.bridges.belief.models import Clinic, study, treat
from tests.eval.bridges.emission.test_learner import clinic
from tests.eval.streaming.logs import logged


def named(result):
    return {each.name: each for each in result.decisions}


def test_each_choice_comes_with_its_figure_and_its_threshold():
    found = named(MarginalProximalDR().fit(Clinic().log(1000, True)).estimate(treat))
    assert found["private columns that vary"].statistic == 1
    assert found["distinct observations for each step"].statistic == 1
    first, second = (found[f"canonical correlation {i} of the proxies"] for i in (1, 2))
    assert first.statistic > 0.5 > first.threshold == second.threshold > second.statistic
    assert str(second).endswith("so the rest are noise")


def test_a_fit_that_was_tried_and_dropped_is_shown():
    result = MarginalProximalDR().fit(study(True, dose=1, n=1500)).estimate(treat)
    chosen = [each.chosen for each in result.decisions]
    order = ["a table is filled", "the steps are fitted apart if they may be", "the past joins the context"]
    assert sorted(order, key=chosen.index) == order


def test_the_command_shows_them_on_request(proxrl):
    Clinic().log(500).save("log.npz")
    line, name = "evaluate log.npz --always 1", "canonical correlation 1 of the proxies"
    assert name in proxrl(f"{line} --verbose")
    assert name not in proxrl(line)
    assert name in [each["name"] for each in json.loads(proxrl(f"{line} --json"))["decisions"]]


def one_context_and_a_flag():
    """At two columns of context and at three, the default would choose differently."""
    rng = np.random.default_rng(0)
    x, ill = rng.normal(size=(1000, 3)), rng.random((1000, 1)) < 0.4
    flag, actions = (1 * (rng.random((1000, 3)) < np.where(ill, high, 0.2)) for high in (0.8, 0.7))
    return Trajectories(np.dstack([x, flag]), actions, actions - 2 * ill + x, context=[0])


def padded(data):
    """With constant columns and copies: as context, as outcome proxies, and in the private view."""
    steps, width, first = data.steps, data.steps.n_columns, (*data.context, None)[0]
    arrays = {}
    for name, rows in steps.arrays.items():
        if name.endswith(("observations", "private")):
            copies = [0, -1] if name.endswith("private") or first is None else [first, -1]
            arrays[name] = np.hstack([rows, np.tile([0, 7, 0, -2], (len(rows), 1)), rows[:, copies]], dtype=rows.dtype)
    if steps.private is None:
        arrays["private"] = np.ones((len(steps.actions), 2))
    context = (*data.context, width, width + 1, *[width + 4] * (first is not None))
    return Trajectories.from_steps(replace(steps, context=context, **arrays))


@pytest.mark.parametrize(
    ("estimator", "log"),
    [
        (MarginalProximalDR(), one_context_and_a_flag),
        (MarginalProximalDR(), lambda: Clinic().log(500)),
        (MarginalProximalDR(), lambda: Clinic().log(500, True)),
        (MarginalProximalDR(), lambda: clinic(600)),
        (MarginalProximalDR(), lambda: logged("Sepsis", 500)),
        (MarginalProximalDR(), lambda: logged("NoisyObs", 500)),
        (MarginalProximalDR(bridges=Kernel()), lambda: logged("GaussianObs", 300)),
        (MarginalProximalDR(bridges=Linear()), lambda: logged("Ward", 300)),
        (ProximalDR(), lambda: logged("GaussianObs", 300)),
    ],
)
def test_columns_that_hold_no_information_change_nothing(estimator, log):
    data = log()
    plain, wider = (estimator.fit(each).estimate(lambda seen: 1 * (seen[:, 0] > 0)) for each in (data, padded(data)))
    np.testing.assert_allclose(wider.scores, plain.scores, atol=1e-6)
    assert (wider.settings, wider.reduction) == (plain.settings, plain.reduction)
    assert [each.code for each in wider.warnings] == [each.code for each in plain.warnings]
    assert [each.chosen for each in wider.decisions] == [each.chosen for each in plain.decisions]
