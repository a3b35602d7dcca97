"""A data source that we did not write, through the table path. Needs: pip install icu-sepsis

ICU-Sepsis (Choudhary, Gupta and Thomas, 2024) is an MDP built from the MIMIC-III intensive care records: 713
living states, 25 actions, and a reward of 1 for survival. Its clinicians' policy reads only the state, so every
column is context.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

EPISODES, RUNS, LIVING = 10_000, 5, 713


def draw(table, rng):
    return (table.cumsum(1)[:, :-1] < rng.random((len(table), 1))).sum(1)


def make_log(env, policies, rng):
    dynamics, parts = env.dynamics, []
    episode, state = np.arange(EPISODES), rng.choice(env.num_states, EPISODES, p=dynamics["d_0"])
    while len(episode):
        action = draw(env.expert_policy[state], rng)
        reached = draw(dynamics["tx_mat"][state, action], rng)
        columns = {"episode": episode, "step": len(parts), "action": action, "terminated": reached >= LIVING}
        columns["reward"] = dynamics["r_mat"][state, action, reached]
        columns |= {f"feature_{i}": values for i, values in enumerate(env.state_cluster_centers[state].T)}
        parts.append(pd.DataFrame(columns | {name: actions[state] for name, actions in policies.items()}))
        episode, state = episode[reached < LIVING], reached[reached < LIVING]
    return pd.concat(parts)


def quality(env, values):
    return (env.dynamics["tx_mat"] * (env.dynamics["r_mat"] + values)).sum(2)


def exact_values(env, actions):
    states = np.arange(LIVING)
    chain, rewards = (env.dynamics[name][states, actions[states]] for name in ("tx_mat", "r_mat"))
    values = np.linalg.solve(np.eye(LIVING) - chain[:, :LIVING], (chain * rewards).sum(1))
    return np.pad(values, (0, env.num_states - LIVING))


def main():
    env = gym.make("icu_sepsis:Sepsis/ICU-Sepsis-v2").unwrapped
    policies = {"commonest": env.expert_policy.argmax(1), "no_treatment": np.zeros(env.num_states, int)}
    policies["optimal"] = policies["commonest"]
    for _ in range(10):
        policies["optimal"] = quality(env, exact_values(env, policies["optimal"])).argmax(1)
    truth = {name: env.dynamics["d_0"] @ exact_values(env, actions) for name, actions in policies.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "icu.csv")
        for seed in range(1000, 1000 + RUNS):
            make_log(env, policies, np.random.default_rng(seed)).to_csv(path, index=False, float_format="%.5g")
            command = [Path(sys.executable).with_name("proxrl"), "evaluate", path, "--context", "*", "--json"]
            result = json.loads(subprocess.check_output([*command, *(f"--policy-column={name}" for name in policies)]))
            for found in result["policies"]:
                (low, high), exact = found["interval"], truth[found["policy"]]
                print(
                    f"seed {seed} {found['policy']:<13} truth {exact:.3f}  error {found['value'] - exact:+.3f}",
                    f" stderr {found['stderr']:.3f}  {'covers' if low <= exact <= high else 'misses'}",
                    *(warning["code"] for warning in found["warnings"]),
                    flush=True,
                )


if __name__ == "__main__":
    main()
