"""A new environment, audited. From this folder, also: proxrl audit new_environment:Clinic/Triage-v0 treat-fever"""

import gymnasium as gym

import proxrl_envs
from proxrl_eval import audit


def triage(false_alarms=0.2):
    """A patient is well or ill. The doctor knows which; the record shows only a fever."""
    return proxrl_envs.POMDP(
        start=[0.6, 0.4],
        transition=[[[0.8, 0.2], [0.9, 0.1]], [[0.1, 0.9], [0.6, 0.4]]],  # [state, wait or treat, next state]
        reward=[[1, 0], [-3, -1]],
        observation=[[1 - false_alarms, false_alarms], [0.3, 0.7]],
        logging=[[0.9, 0.1], [0.2, 0.8]],
        policies={"treat-fever": [0, 1], "treat-all": [1, 1]},
        prior_step=True,
    )


proxrl_envs.register("Clinic/Triage-v0", triage, horizon=4)

if __name__ == "__main__":
    env = gym.make("Clinic/Triage-v0")
    found = audit(env, proxrl_envs.target_policy(env, "treat-fever"))
    print(found)
    print("Episodes for an error of 0.1:", found.episodes_needed(0.1))
