"""Offers to shoppers: many actions, and a rare reward."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, softmax

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.models.simulator import Columns, Outcome
from proxrl_envs.policies.protocol import Policy

_CONTEXT = ("age", "town", "spend", "tenure")
_AGE, _TOWN, _SPEND, _TENURE = range(4)
_INTEREST = len(_CONTEXT)  # in the state
_GOODS = ("books", "toys", "food", "clothes", "tools", "garden", "sport")
# Each kind of goods suits one direction in the plane of age and town.
_TASTES = np.array([(np.cos(angle), np.sin(angle)) for angle in 2 * np.pi * np.arange(len(_GOODS)) / len(_GOODS)])


class Offers:
    """`ProxRL/Offers-v0`: a clerk who senses interest saves offers for shoppers who lack it, so offers look useless.

    State: four fixed contexts, then the hidden interest, which drifts.
    Observation: the contexts, a count of clicks and the minutes spent.
    Actions: no offer, or one on each of seven kinds of goods. An offer raises the odds of a purchase if it suits the
        shopper's age and town, and lowers them if not. Every offer tires the shopper, and lowers later interest.
    Rewards: 1 for a purchase, at about one logged step in twenty, and otherwise 0.
    Policies: `none` makes no offer; `suited` always makes the one that suits best; `books` always offers books.

    Args:
        private: Whether there is a private view, a second count and time.
    """

    action_names = ("no offer", *_GOODS)

    def __init__(self, private: bool = True) -> None:
        self.columns = Columns(
            observation=[*_CONTEXT, "clicks", "minutes"],
            context=range(len(_CONTEXT)),
            private=["private_clicks", "private_minutes"] if checks.flag("private", private) else [],
        )
        self.policies: Mapping[str, Policy] = {"none": _none, "suited": _suited, "books": _books}

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return rng.normal(size=(n, len(_CONTEXT) + 1))

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        interest, is_offer, reached = states[:, _INTEREST], actions > 0, states.copy()
        appeal = 0.2 + 0.6 * (states[:, [_AGE, _TOWN]] * _TASTES[actions - 1]).sum(1)
        bought = rng.random(len(states)) < expit(-3.4 + 0.8 * interest + 0.3 * states[:, _SPEND] + is_offer * appeal)
        reached[:, _INTEREST] = rng.normal(0.85 * interest + 0.05 - 0.1 * is_offer, 0.5)
        return Outcome(reached, bought.astype(float))

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        return np.hstack([states[:, :_INTEREST], self.observe_private(states, rng)], dtype=np.float32)

    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        interest = states[:, _INTEREST]
        minutes = rng.lognormal(1 + 0.5 * interest - 0.1 * states[:, _TENURE], 0.5)
        return np.column_stack([rng.poisson(2 * np.exp(0.5 * interest)), minutes])

    def logging(self, states: Array) -> Array:
        offers = 0.2 * states[:, [_AGE, _TOWN]] @ _TASTES.T - 1.5 * states[:, [_INTEREST]] - 1
        return np.asarray(softmax(np.column_stack([np.zeros(len(states)), offers]), axis=1))


def _none(observations: Array) -> Array:
    return np.zeros(len(observations), int)


def _suited(observations: Array) -> Array:
    return np.asarray(1 + (observations[:, [_AGE, _TOWN]] @ _TASTES.T).argmax(1))


def _books(observations: Array) -> Array:
    return np.ones(len(observations), int)
