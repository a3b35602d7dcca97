"""Machines that wear unseen, read by a count and by a skewed measurement."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.models.simulator import Columns, Outcome
from proxrl_envs.policies.protocol import Policy

_CONTEXT = ("load", "mounting", "access", "trait_1", "trait_2")
_LOAD, _MOUNTING, _ACCESS = range(3)
_WEAR = _FAULTS = len(_CONTEXT)  # in the state, and in the observation
_VIBRATION = _FAULTS + 1


class Maintenance:
    """`ProxRL/Maintenance-v0`: a mechanic who senses wear services the worn machines, so a service looks harmful.

    State: the contexts, then the hidden wear. Only the load moves, and a high one speeds wear and breakdowns.
    Observation: five contexts, a count of faults and a vibration.
    Actions: run, or service, which removes 70% of the wear.
    Rewards: 1, less 0.3 times the wear, 0.8 for a service and 5 for a breakdown, after which the machine is repaired.
    Policies: `never` services; `by-vibration` does above 2.2, and `by-faults` from three faults.

    Args:
        private: Whether there is a private view, a second count and vibration.
    """

    action_names = ("run", "service")

    def __init__(self, private: bool = True) -> None:
        self.columns = Columns(
            observation=[*_CONTEXT, "faults", "vibration"],
            context=range(len(_CONTEXT)),
            private=["private_faults", "private_vibration"] if checks.flag("private", private) else [],
        )
        self.policies: Mapping[str, Policy] = {"never": _never, "by-vibration": _by_vibration, "by-faults": _by_faults}

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return np.column_stack([rng.normal(size=(n, len(_CONTEXT))), rng.gamma(2, 0.4, n)])

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        load, wear, reached = states[:, _LOAD], states[:, _WEAR], states.copy()
        left = wear * (1 - 0.7 * actions)
        broken = rng.random(len(states)) < expit(2 * left + 0.3 * load - 4.5)
        reached[:, _WEAR] = np.where(broken, 0.2, left) + rng.gamma(2, 0.12 * np.exp(load / 4))
        reached[:, _LOAD] = 0.7 * rng.normal(load)
        return Outcome(reached, 1 - 0.3 * wear - 0.8 * actions - 5 * broken)

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        return np.hstack([states[:, :_WEAR], self.observe_private(states, rng)], dtype=np.float32)

    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        wear = states[:, _WEAR]
        vibration = rng.lognormal(0.6 * wear + 0.15 * states[:, _MOUNTING], 0.3)
        return np.column_stack([rng.poisson(0.4 + 1.5 * wear), vibration])

    def logging(self, states: Array) -> Array:
        service = expit(2 * states[:, _WEAR] + 0.3 * states[:, _ACCESS] - 3)
        return np.column_stack([1 - service, service])


def _never(observations: Array) -> Array:
    return np.zeros(len(observations), int)


def _by_vibration(observations: Array) -> Array:
    return np.where(observations[:, _VIBRATION] > 2.2, 1, 0)


def _by_faults(observations: Array) -> Array:
    return np.where(observations[:, _FAULTS] >= 3, 1, 0)
