"""What a log can say against the assumptions that its proxies rest on, whatever the learner and the policy."""

from proxrl_envs import Trajectories
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.roles.assumptions.carried import error_carries_over
from proxrl_eval.roles.assumptions.read import proxy_was_read
from proxrl_eval.roles.columns import Selection
from proxrl_eval.roles.reductions import Proxies

_MOST_NAMED = 4


def breaches(data: Trajectories, proxies: Proxies, selection: Selection) -> tuple[Caveat, ...]:
    """A warning for each assumption that the log speaks against, which names the columns at fault."""
    steps, proxies = selection.transform(data.steps, proxies)
    found: tuple[Caveat, ...] = ()
    for rule, check, word in (
        (caveats.PROXY_WAS_READ, proxy_was_read, " or "),
        (caveats.ERROR_CARRIES_OVER, error_carries_over, ", "),
    ):
        breach, names = check(steps, proxies), data.labels.observations
        columns = selection.observations[list(breach.columns[:_MOST_NAMED])]
        named = [repr(names[each]) if names else f"column {each}" for each in columns]
        found += rule.check(breach.evidence, columns=word.join(named))
    return found
