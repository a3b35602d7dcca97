"""Confounded POMDPs as Gymnasium environments, a logger, and true policy values."""

from proxrl_envs.data.steps import Steps
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.models.pomdp import POMDP
from proxrl_envs.models.simulator import Columns, Outcome, Simulator
from proxrl_envs.models.view import View
from proxrl_envs.policies.algorithms import AlgorithmPolicy, TransformerPolicy
from proxrl_envs.policies.models import ModelPolicy
from proxrl_envs.policies.protocol import History, HistoryPolicy, Policy, Reads
from proxrl_envs.policies.rule import Rule
from proxrl_envs.policies.shift import Shift
from proxrl_envs.policies.target import FrameStackPolicy, Target
from proxrl_envs.shards.shards import Shards
from proxrl_envs.simulation.confounding import confound
from proxrl_envs.simulation.logger import collect
from proxrl_envs.simulation.registry import environment_ids, policy_names, register, target_policy
from proxrl_envs.simulation.truth import NotEnumerableError, monte_carlo_value, policy_value
from proxrl_envs.trajectories import Labels, Oracle, Trajectories

__all__ = [
    "POMDP",
    "AlgorithmPolicy",
    "Columns",
    "FrameStackPolicy",
    "History",
    "HistoryPolicy",
    "Labels",
    "Layout",
    "ModelPolicy",
    "NotEnumerableError",
    "Oracle",
    "Outcome",
    "Policy",
    "Reads",
    "Rule",
    "Shards",
    "Shift",
    "Simulator",
    "Steps",
    "Target",
    "Trajectories",
    "TransformerPolicy",
    "View",
    "collect",
    "confound",
    "environment_ids",
    "monte_carlo_value",
    "policy_names",
    "policy_value",
    "register",
    "target_policy",
]

register("ProxRL/NoisyObs-v0", "proxrl_envs.models.noisy_obs:noisy_obs")
register("ProxRL/Sepsis-v0", "proxrl_envs.models.sepsis:sepsis")
register("ProxRL/GaussianObs-v0", "proxrl_envs.models.gaussian_obs:gaussian_obs")
register("ProxRL/SepsisTwoView-v0", "proxrl_envs.models.sepsis_two_view:sepsis_two_view")
register("ProxRL/RandomPOMDP-v0", "proxrl_envs.models.random_pomdp:random_pomdp")
register("ProxRL/Ward-v0", "proxrl_envs.models.ward:Ward", horizon=10)
register("ProxRL/PointTreatment-v0", "proxrl_envs.models.point_treatment:PointTreatment", horizon=1)
register("ProxRL/Drift-v0", "proxrl_envs.models.drift:Drift", horizon=100)
register("ProxRL/NoisyCartPole-v0", "proxrl_envs.models.noisy_cartpole:NoisyCartPole", horizon=100)
register("ProxRL/Maintenance-v0", "proxrl_envs.models.maintenance:Maintenance", horizon=10)
register("ProxRL/Offers-v0", "proxrl_envs.models.offers:Offers", horizon=10)
register("ProxRL/WardDose-v0", "proxrl_envs.models.ward_dose:WardDose", horizon=10)
register("ProxRL/NoisyPendulum-v0", "proxrl_envs.models.noisy_pendulum:noisy_pendulum", horizon=50)
register("ProxRL/RandomLog-v0", "proxrl_envs.models.random_log:RandomLog", horizon=None)
