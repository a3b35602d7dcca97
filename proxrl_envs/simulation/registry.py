"""Registering models with Gymnasium, and finding their named policies."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from proxrl_envs._util import checks
from proxrl_envs.models import wrappers
from proxrl_envs.models.scenario import ModelSource, Scenario, check_render_mode
from proxrl_envs.policies.protocol import Policy

ENTRY_POINT = "proxrl_envs.env:POMDPEnv"
VECTOR_ENTRY_POINT = "proxrl_envs.vector:POMDPVectorEnv"


def register(env_id: str, model: ModelSource | gym.Env[Any, Any], **defaults: Any) -> None:
    """Make a model available to `gym.make` and `gym.make_vec`, and so to everything in ProxRL.

    Args:
        env_id: Such as `"Clinic/Triage-v0"`.
        model: A `POMDP` or a `Simulator`; a class or function that builds one from `gym.make`'s keyword
            arguments; or `"module:name"` of any of these. Or a ProxRL environment, such as `confound` returns.
        defaults: Default keyword arguments, such as `horizon=5`.
    """
    if isinstance(model, gym.Env):
        scenario = Scenario.of(model)
        scenario.refuse_stepping("register")
        model = scenario.model if scenario.is_finite else scenario.simulator.fresh()
        defaults = {"horizon": scenario.horizon, "observation": "index" if scenario.index else "vector"} | defaults
    gym.register(
        env_id,
        entry_point=ENTRY_POINT,
        vector_entry_point=VECTOR_ENTRY_POINT,
        kwargs={"model": model, **defaults},
    )


def environment_of(name: str, model: ModelSource, horizon: int, render_mode: str | None = None) -> gym.Env[Any, Any]:
    """An environment that is not registered, but has the `spec` from which Gymnasium makes more of it."""
    spec = EnvSpec(
        name,
        entry_point=ENTRY_POINT,
        vector_entry_point=VECTOR_ENTRY_POINT,
        kwargs={"model": model, "horizon": horizon},
        order_enforce=False,
        disable_env_checker=True,
    )
    return gym.make(spec, render_mode=check_render_mode(render_mode))


def environment_ids() -> list[str]:
    """The ids of all registered models, ours and users'."""
    return [env_id for env_id, spec in gym.registry.items() if spec.entry_point == ENTRY_POINT]


def policy_names(env: Any) -> list[str]:
    """The names that `target_policy` accepts for an environment."""
    return list(Scenario.beneath(env).simulator.policies)


def target_policy(env: Any, name: str) -> Policy:
    """A named policy of the environment. A finite model's takes a batch of observations, as vectors or as indices.

    Returns:
        A function from a batch of observations to the policy's actions or their probabilities.
    """
    policies, base = Scenario.beneath(env).simulator.policies, env.unwrapped
    if env.observation_space.shape != base.observation_space.shape or env.action_space != base.action_space:
        raise ValueError(
            f"the named policies read the model's own observations and choose its own actions, which differ under "
            f"{wrappers.named(wrappers.changing(env))}. Adapt target_policy(env.unwrapped, name) to them"
        )
    return policies[checks.one_of("name", name, policies)]
