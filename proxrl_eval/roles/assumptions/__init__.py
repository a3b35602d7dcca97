"""What a log can say against the assumptions that its proxies rest on, whatever the learner and the policy."""

from collections.abc import Iterable

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util.arrays import as_columns
from proxrl_eval import caveats
from proxrl_eval.caveats import Caveat
from proxrl_eval.roles.assumptions.carried import error_carries_over
from proxrl_eval.roles.assumptions.given_away import outcome_given_away
from proxrl_eval.roles.assumptions.read import proxy_was_read
from proxrl_eval.roles.assumptions.swapped import roles_swapped
from proxrl_eval.roles.columns import Selection
from proxrl_eval.roles.doses import binned
from proxrl_eval.roles.reductions import Proxies

_MOST_NAMED = 4


def breaches(data: Trajectories, proxies: Proxies, selection: Selection) -> tuple[Caveat, ...]:
    """A warning for each assumption that the log speaks against, which names the columns at fault; and `leaks`."""
    private = (data := binned(data)).steps.private
    two_views = private is not None and np.array_equal(proxies.action_proxy, as_columns(private))
    steps, proxies = selection.transform(data.steps, proxies)
    found = leaks(data)
    for rule, breach, word in (
        (caveats.PROXY_WAS_READ, proxy_was_read(steps, proxies), " or "),
        (caveats.ERROR_CARRIES_OVER, error_carries_over(steps, proxies), ", "),
        (caveats.ROLES_SWAPPED, roles_swapped(steps, proxies) if two_views else None, ", "),
    ):
        if breach is not None:
            columns = selection.observations[list(breach.columns[:_MOST_NAMED])]
            found += rule.check(breach.evidence, columns=word.join(named(data, columns)))
    return found


def leaks(data: Trajectories) -> tuple[Caveat, ...]:
    """The warning that some columns give the outcome away. It holds whatever the proxies are, and however weak."""
    share, columns = outcome_given_away(binned(data).steps)
    return caveats.OUTCOME_GIVEN_AWAY.check(share, columns=" and ".join(named(data, columns)))


def named(data: Trajectories, columns: Iterable[int]) -> list[str]:
    """For a sentence. The private view's columns are numbered after the observation's."""
    width, labels = data.steps.n_columns, data.labels
    places = (("", labels.observations, i) if i < width else ("private ", labels.private, i - width) for i in columns)
    return [repr(names[i]) if names else f"{view}column {i}" for view, names, i in places]
