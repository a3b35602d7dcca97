"""A model with a horizon and a form of observation: all that an environment is, apart from its state."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.models import chart, wrappers
from proxrl_envs.models.checked import Checked
from proxrl_envs.models.driver import Driver
from proxrl_envs.models.finite import Finite
from proxrl_envs.models.pomdp import POMDP
from proxrl_envs.models.simulator import Simulator
from proxrl_envs.models.wrapped import Wrapped
from proxrl_envs.policies.protocol import Policy, by_name
from proxrl_envs.policies.target import Target

ModelSource = POMDP | Simulator | Callable[..., POMDP | Simulator] | str
RENDER_MODES = ["ansi", "rgb_array"]


class Step(NamedTuple):
    """One step of a batch of episodes."""

    observations: Array
    actions: Array
    rewards: Array


class Moment(NamedTuple):
    """One column of a chart: a state, what was seen of it, and the step that led there."""

    step: int
    state: Any
    observation: Any
    action: Any = None
    reward: float = 0.0


@dataclass(frozen=True)
class Scenario:
    simulator: Driver
    horizon: int
    index: bool  # whether observations are symbols instead of vectors
    beyond_model: Sequence[wrappers.Wrapper] = ()  # wrappers whose effect only a simulation shows

    @classmethod
    def build(cls, model: ModelSource, horizon: int | None, observation: str, parameters: dict[str, Any]) -> "Scenario":
        if isinstance(model, str):
            module, name = model.split(":")
            model = getattr(importlib.import_module(module), name)
        if callable(model) and getattr(model, "takes_horizon", False):
            model = model(horizon=horizon, **parameters)
            horizon = getattr(model, "horizon", horizon)
        elif callable(model):
            model = model(**parameters)
        elif parameters:
            raise TypeError(f"this model takes no parameters, got {', '.join(parameters)}")
        index = checks.one_of("observation", observation, ["vector", "index"]) == "index"
        scenario = cls(_driver(model, index), checks.whole_number("horizon", horizon), index)
        if index and scenario.finite("observation='index'").observation.sigma:
            raise ValueError("observation='index' needs a finite model; these observations are continuous")
        return scenario

    @classmethod
    def of(cls, env: Any) -> "Scenario":
        """The task that an environment sets, wrappers and all."""
        scenario = cls.beneath(env)
        limits = (scenario.horizon, wrappers.time_limit(env), getattr(env.unwrapped, "max_episode_steps", None))
        scenario = replace(scenario, horizon=min(filter(None, limits)))
        if not (changing := wrappers.changing(env)):
            return scenario
        for layer in changing:
            wrappers.check_copyable(layer)
        if not wrappers.only_pay(changing):
            return replace(
                scenario, simulator=Wrapped(env, scenario.simulator, scenario.horizon), beyond_model=changing
            )
        if scenario.is_finite and (model := wrappers.with_rewards_of(changing, scenario.model)):
            return replace(scenario, simulator=Finite(model, scenario.index))
        return replace(scenario, beyond_model=changing)

    @classmethod
    def beneath(cls, env: Any) -> "Scenario":
        """The task without the environment's wrappers."""
        scenario = getattr(getattr(env, "unwrapped", None), "scenario", None)
        if not isinstance(scenario, cls):
            raise TypeError(f"env must be a ProxRL environment, as gym.make('ProxRL/NoisyObs-v0') gives; got {env!r}")
        return scenario

    def refuse_stepping(self, purpose: str) -> None:
        """Raise if wrappers have changed the task in a way that only a simulation can follow."""
        if self.beyond_model:
            raise ValueError(
                f"{purpose} works from the model, and cannot follow {wrappers.named(self.beyond_model)}. "
                "Build the change into the model, or pass env.unwrapped for the task without it"
            )

    @property
    def is_finite(self) -> bool:
        return isinstance(self.simulator, Finite) and not self.beyond_model

    def finite(self, purpose: str) -> POMDP:
        """The model's tables, or an error that says what needed them."""
        self.refuse_stepping(purpose)
        if not isinstance(self.simulator, Finite):
            raise ValueError(f"{purpose} needs a finite model (a POMDP); this environment is a Simulator")
        return self.simulator.model

    @property
    def model(self) -> POMDP:
        """The tables of a scenario that is known to be finite."""
        return self.finite("an exact calculation")

    def target(self, policy: Policy) -> Target:
        """Any policy as checked probabilities."""
        names = self.simulator.columns.observation, self.simulator.action_labels
        return Target.of(by_name(policy, *names, self.simulator.doses), self.simulator.action_space)

    def begin(self, n: int, rng: np.random.Generator) -> tuple[Array, Step | None]:
        """Draw first states, with the prior step when the model has one."""
        simulator = self.simulator
        states = simulator.start(n, rng)
        if not simulator.prior_step:
            return states, None
        observations = simulator.observe(states, rng)
        actions, _ = simulator.act(states, rng)
        states, rewards, *_ = simulator.step(states, actions, rng)
        return states, Step(observations, actions, self.paid(rewards))

    def paid(self, rewards: Array) -> Array:
        """The simulator's rewards as the task pays them. Wrappers that are stepped have had their say already."""
        return wrappers.paid_by(self.beyond_model, rewards) if wrappers.only_pay(self.beyond_model) else rewards

    def render(self, mode: str, title: str, moments: Sequence[Moment]) -> Any:
        columns = [self._column(moment) for moment in moments]
        return chart.as_text(title, columns) if mode == "ansi" else chart.as_picture(title, columns)

    def _column(self, moment: Moment) -> chart.Column:
        readings = self.simulator.readings(moment.state, moment.observation)
        taken = "-"
        if moment.action is not None:
            amounts = ", ".join(f"{each:.3g}" for each in np.ravel(moment.action))
            taken = amounts if self.simulator.doses else self.simulator.action_names[moment.action]
        paid = "-" if moment.action is None else f"{moment.reward:.3g}"
        heading = f"After step {moment.step}" if moment.step else "Start"
        return chart.Column(heading, [chart.Reading("Action", taken), *readings, chart.Reading("Reward", paid)])


def _driver(model: Any, index: bool) -> Driver:
    if isinstance(model, POMDP):
        return Finite(model, index)
    return model.fresh() if isinstance(model, Driver) else Checked(model)


def check_render_mode(mode: str | None) -> str | None:
    return None if mode is None else checks.one_of("render_mode", mode, RENDER_MODES)
