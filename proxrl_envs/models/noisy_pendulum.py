"""Gymnasium's Pendulum, swung up by a controller that sees its state while the log holds noisy readings."""

from functools import partial

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.models.confounded import Confounded

_SCALES = np.array([1, 1, 3])  # of the cosine, the sine and the speed, by which their noise is multiplied


def _torque(strength: float, seen: Array) -> Array:
    """Balances near the top, and elsewhere pumps the pendulum's energy towards that of the top."""
    angle, speed = np.arctan2(seen[:, 1], seen[:, 0]), seen[:, 2]
    energy = speed**2 / 30 + np.cos(angle) - 1
    wanted = np.where(np.abs(angle) < 0.6, -8 * angle - 1.5 * speed, -2 * energy * speed)
    return np.asarray(strength * wanted.clip(-2, 2))


def _unsteady(states: Array, rng: np.random.Generator) -> Array:
    return np.asarray((_torque(0.6, states) + 0.7 * rng.normal(size=len(states))).clip(-2, 2))


def noisy_pendulum(noise: float = 0.1, private: bool = True) -> Confounded:
    """`ProxRL/NoisyPendulum-v0`: the logged torque is 60% of a swing-up controller's on the true state, plus noise.

    Policies: `gentle` and `firm` are 40% and 70% of that controller's, on the noisy observation; `idle` gives none.

    Args:
        noise: The standard deviation of the error in the cosine and the sine. The speed's is three times that.
        private: Whether there is a private view.
    """
    spread = checks.number("noise", noise, 0) * _SCALES
    policies = {name: partial(_torque, share) for name, share in {"idle": 0.0, "gentle": 0.4, "firm": 0.7}.items()}
    model = Confounded(
        "Pendulum-v1", _unsteady, spread, spread if checks.flag("private", private) else None, (), policies
    )
    model.truth_episodes = 4000
    return model
