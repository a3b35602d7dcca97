"""Making a confounded task of any Gymnasium environment."""

from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from proxrl_envs._util import checks
from proxrl_envs.models.confounded import Confounded
from proxrl_envs.models.pool import EnvSource, affordable_episodes
from proxrl_envs.policies.protocol import Policy
from proxrl_envs.simulation.registry import environment_of


def confound(
    env: EnvSource,
    logging_policy: Policy,
    noise: ArrayLike = 0.3,
    private_noise: ArrayLike | None = 0.3,
    context: Iterable[int] = (),
    *,
    horizon: int | None = None,
    policies: Mapping[str, Policy] | None = None,
    truth_episodes: int | None = None,
    render_mode: str | None = None,
) -> gym.Env[Any, Any]:
    """A ProxRL environment whose hidden state is the observation of `env`, flattened. Discrete actions count from 0.

    Args:
        env: A Gymnasium environment with discrete or `Box` actions, its id, or a function that makes a new one
            at each call. Episodes run on copies, with every wrapper but recorders; the object itself is left alone.
        logging_policy: A d3rlpy algorithm, or a function from hidden states `(n, columns)` to actions `(n,)` or
            probabilities `(n, n_actions)`. One that samples is averaged, and its logs cannot be repeated. For `Box`
            actions it returns doses, and can draw them repeatably from a second argument named `rng`.
        noise: The standard deviation of the observation's Gaussian noise: one number, or one for each column.
        private_noise: The same for the private view, which reads the noisy columns again. `None` for no such view.
        context: The numbers of the columns that are shown without noise.
        horizon: The most steps in an episode. Default: the time limit of `env`.
        policies: Target policies by name. They see the noisy observation.
        truth_episodes: How many episodes `policy_value` averages. Default: 200,000 / `horizon`, from 500 to 20,000.
        render_mode: `"ansi"` or `"rgb_array"`.

    Returns:
        A new environment, for `collect`, `policy_value` and `register`. Its `info` also holds that of `env`.
    """
    model = Confounded(env, logging_policy, noise, private_noise, context, {} if policies is None else policies)
    if horizon is None and model.time_limit is None:
        raise ValueError("this environment has no time limit, so confound needs horizon=, the most steps in an episode")
    horizon = checks.whole_number("horizon", model.time_limit if horizon is None else horizon)
    if truth_episodes is None:
        truth_episodes = affordable_episodes(horizon)
    model.truth_episodes = checks.whole_number("truth_episodes", truth_episodes, 2)
    return environment_of("Confounded", model, horizon, render_mode)
