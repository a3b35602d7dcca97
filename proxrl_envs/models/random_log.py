"""A family of tasks that differ in kind, on which to find an estimator's faults."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import helmert
from scipy.special import expit, softmax

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.models.random_kind import LastingDraws, TaskKind
from proxrl_envs.models.random_readings import SIGNS, RandomReadings
from proxrl_envs.models.simulator import Columns, Outcome
from proxrl_envs.policies.protocol import Policy

_GRADE = 0.75  # the gap between the values of a continuous dimension that only signs read


class RandomLog:
    """`ProxRL/RandomLog-v0`: `instance` draws a kind of task, which `kind` describes, and then a task of that kind.

    State: the contexts, then the hidden dimensions. A hidden class is a corner of a regular simplex.
    Observation: the contexts, of which the first is continuous; then the proxies.
    Policies: `usual` is the logging rule at a guess of the hidden state; `by-proxy` takes the last action where the
        last column is high, and otherwise the first; `fixed` always takes one action.

    Args:
        instance: Which task. It is the same on every machine and under every version of NumPy.
        horizon: In place of the one drawn.
        private: Whether there is a private view, in place of the draw. A task that hides nothing never has one.
    """

    takes_horizon = True

    def __init__(self, instance: int = 0, horizon: int | None = None, private: bool | None = None) -> None:
        # Every instance rests on the order of these draws.
        draws = LastingDraws(checks.whole_number("instance", instance, 0))
        drawn = TaskKind.draw(draws)
        self.kind = kind = drawn.settled(horizon, private)
        self.horizon, width, n_actions = kind.horizon, kind.n_context, kind.n_actions
        self._depth = depth = kind.n_hidden - (kind.hidden == "classes")
        self._corners = np.sqrt(kind.n_hidden) * helmert(kind.n_hidden).T if kind.hidden == "classes" else None

        # A context is continuous where it has 0 levels. Only continuous ones move, and only some of them.
        self._levels = levels = np.array([0] + [draws.choice(0, 0, 0, 0, 2, 3) for _ in range(width - 1)])
        self._centre = np.maximum(levels - 1, 0) / 2
        self._memory = np.where((draws.uniform(0, 1, width) < 0.6) & (levels == 0), draws.uniform(0.3, 0.9, width), 1)
        self._persistence = draws.number(0.3 if kind.private else 0.75, 0.95)
        self._context_push, self._hidden_push = (draws.uniform(-1, 1, n_actions, size) for size in (width, depth))
        self._risk, self._habit, self._benefit, self._symptoms = (draws.direction(width) for _ in range(4))
        # The log and the rewards both follow `_severity`, and that is the confounding.
        self._severity, self._response = draws.direction(depth), draws.direction(depth)

        self._doses = np.linspace(-1, 1, n_actions)
        self._confounding = draws.choice(-1, 1) * draws.number(0.7, 2.0)
        self._liking, self._floor = draws.uniform(-0.5, 0.5, n_actions), draws.number(0.03, 0.08)
        self._band, self._cuts = draws.number(0.4, 1.0), 0.7 * np.linspace(-1, 1, n_actions + 1)[1:-1]
        self._cuts += draws.number(-0.4, 0.4)
        self._pay, self._gain = draws.uniform(-0.5, 0.5, n_actions), draws.uniform(-0.8, 0.8, n_actions)
        self._bends, self._wave = draws.uniform(-0.8, 0.8, 4), draws.number(1, 3)
        self._reward_noise, self._rarity = draws.number(0.3, 1.5), draws.number(-4.5, -3)
        self._hazard = -np.log(max(drawn.horizon, 4) * draws.number(0.5, 2))
        self._fixed = draws.choice(*range(n_actions))
        self._shown, self._private = (RandomReadings(kind, depth, draws) for _ in range(2))

        self.action_names = [f"action {action}" for action in range(n_actions)]
        self.columns = Columns(
            observation=[f"{'group' if count else 'measure'}_{i + 1}" for i, count in enumerate(levels)]
            + [f"proxy_{i + 1}" for i in range(self._shown.size)],
            context=range(width),
            private=[f"private_proxy_{i + 1}" for i in range(self._private.size * kind.private)],
        )

    @property
    def policies(self) -> Mapping[str, Policy]:
        return {"usual": self._usual, "by-proxy": self._by_proxy, "fixed": self._always}

    def start(self, n: int, rng: np.random.Generator) -> Array:
        shape = (n, self.kind.n_context)
        context = np.where(self._levels, np.floor(self._levels * rng.random(shape)), rng.normal(size=shape))
        return np.hstack([context, self._moved(np.zeros((n, self._depth)), 0, self._pull(context - self._centre), rng)])

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Outcome:
        (context, hidden), n = self._split(states), len(states)
        illness, worth = hidden @ self._severity, self._worth(context, hidden, actions)
        if self.kind.rewards == "rare":
            rewards = (rng.random(n) < expit(self._rarity + 0.8 * worth)).astype(float)
        else:
            rewards = worth + self._reward_noise * rng.normal(size=n)
        ended = None
        if self.kind.endings:
            ended = rng.random(n) < expit(self._hazard + 0.6 * illness + 0.3 * context @ self._risk)
        # Each part decays towards a target that follows the other with a gain of 0.4, so the whole is stable.
        hidden = self._moved(hidden, self._persistence, self._pull(context) + self._hidden_push[actions], rng)
        target = 0.4 * np.outer(illness, self._symptoms) + self._context_push[actions]
        return Outcome(np.hstack([_decayed(context, self._memory, target, rng) + self._centre, hidden]), rewards, ended)

    def observe(self, states: Array, rng: np.random.Generator) -> Array:
        readings = self._shown.read(*self._split(states), rng)
        return np.hstack([states[:, : self.kind.n_context], readings], dtype=np.float32)

    def observe_private(self, states: Array, rng: np.random.Generator) -> Array:
        return self._private.read(*self._split(states), rng)

    def logging(self, states: Array) -> Array:
        return self._rule(*self._split(states))

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """The centred contexts, and the rest of a state or of an observation."""
        return rows[:, : self.kind.n_context] - self._centre, rows[:, self.kind.n_context :]

    def _pull(self, context: Array) -> Array:
        return np.asarray(0.4 * np.outer(context @ self._risk, self._severity))

    def _moved(self, hidden: Array, persistence: float, target: Array, rng: np.random.Generator) -> Array:
        if self._corners is not None:
            fresh = (0.7 * target @ self._corners.T + rng.gumbel(size=(len(hidden), len(self._corners)))).argmax(1)
            return np.where(rng.random((len(hidden), 1)) < persistence, hidden, self._corners[fresh])
        hidden = _decayed(hidden, persistence, target, rng)
        if self.kind.proxies == "yes-or-no":  # Finitely many signs can tell only finitely many states apart.
            return np.asarray(_GRADE * np.clip(np.round(hidden / _GRADE), -SIGNS / 2, SIGNS / 2))
        return hidden

    def _worth(self, context: Array, hidden: Array, actions: Array) -> Array:
        """The mean of a dense reward, and what moves the log-odds of a rare one."""
        illness, risk, first = hidden @ self._severity, context @ self._risk, context[:, 0]
        suited = hidden @ self._response + context @ self._benefit
        worth = self._pay[actions] + self._gain[actions] * suited - illness - 0.5 * risk
        if self.kind.values == "curved":
            wave, kink = np.sin(self._wave * first), self._doses[actions] * (np.abs(suited) - 1)
            worth += self._bends @ [0.5 * (illness**2 - 1), 1.5 * wave, np.tanh(illness + first) * risk, kink]
        return np.asarray(worth)

    def _rule(self, context: Array, hidden: Array) -> Array:
        n_actions = self.kind.n_actions
        urge = self._confounding * hidden @ self._severity + context @ (0.6 * self._habit + 0.3 * self._risk)
        if self.kind.logging == "thresholds":
            chances = np.eye(n_actions)[np.digitize(urge, self._cuts * abs(self._confounding))]
        else:
            odds = self._liking + 0.8 * np.outer(urge, self._doses)
            if self.kind.logging == "bands":
                odds += 3 * np.eye(n_actions)[np.floor(context[:, 0] / self._band).astype(int) % n_actions]
            chances = softmax(odds, axis=1)
        return np.asarray(self._floor + (1 - n_actions * self._floor) * chances)

    def _usual(self, observations: Array) -> Array:
        context, readings = self._split(observations)
        return self._rule(context, self._shown.guess(readings))

    def _by_proxy(self, observations: Array) -> Array:
        context, readings = self._split(observations)
        last = (self._shown.straightened(readings) if self._depth else context)[:, -1]
        return np.where(last > 0, self.kind.n_actions - 1, 0)

    def _always(self, observations: Array) -> Array:
        return np.full(len(observations), self._fixed)


def _decayed(values: Array, memory: Array | float, target: Array, rng: np.random.Generator) -> Array:
    """One step of an autoregression of unit variance around `target`. A memory of 1 changes nothing."""
    noise = np.sqrt(1 - memory**2) * rng.normal(size=values.shape)
    return np.asarray(memory * values + (1 - memory) * target + noise)
