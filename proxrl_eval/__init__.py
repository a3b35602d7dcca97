"""Proximal off-policy evaluation: estimators, their diagnostics, and a scorer for d3rlpy."""

from proxrl_envs.policies.target import Target
from proxrl_eval.auditing.audit import audit
from proxrl_eval.auditing.result import Audit
from proxrl_eval.bridges.belief.learner import Belief
from proxrl_eval.bridges.canonical.learners import Kernel, Tabular
from proxrl_eval.bridges.direct import DirectLearner, Rows
from proxrl_eval.bridges.emission.learner import SharedEmission
from proxrl_eval.bridges.factored.learner import Factored
from proxrl_eval.bridges.learner import Learner
from proxrl_eval.bridges.linear.learner import Linear
from proxrl_eval.bridges.neural import Neural
from proxrl_eval.bridges.solvers import VMM, MedianVMM
from proxrl_eval.caveats import Caveat, ProxRLWarning
from proxrl_eval.estimators.base import Estimator, Options
from proxrl_eval.estimators.baselines import MeanReward, TabularMDP, TimeIndependentSampling
from proxrl_eval.estimators.checking import check_estimator
from proxrl_eval.estimators.marginal import MarginalProximalDR
from proxrl_eval.estimators.problem import Problem
from proxrl_eval.estimators.sequential import ProximalDR
from proxrl_eval.evaluator import Checkpoint, ExactEvaluator, ProximalEvaluator
from proxrl_eval.learning.learn import learn
from proxrl_eval.learning.policy import LearnedPolicy, load_policy
from proxrl_eval.learning.result import Learning
from proxrl_eval.results.comparisons import Ranking, compare, rank
from proxrl_eval.results.curves import Curve
from proxrl_eval.results.diagnostics import Diagnostics
from proxrl_eval.results.dose_response import DoseResponse
from proxrl_eval.results.estimate import Bounds, Estimate
from proxrl_eval.results.exposure import Spreads
from proxrl_eval.results.risks import Ratio
from proxrl_eval.results.scores import Scores
from proxrl_eval.roles.reductions import NoProxy, PreviousStep, PriorObservation, Proxies, Reduction, TwoViews
from proxrl_eval.roles.sample import Sample
from proxrl_eval.screening import Screening, screen
from proxrl_eval.twin.answers import Rehearsal, Returns
from proxrl_eval.twin.check import TwinCheck
from proxrl_eval.twin.estimator import Twin
from proxrl_eval.twin.fitted import FittedTwin

__all__ = [
    "VMM",
    "Audit",
    "Belief",
    "Bounds",
    "Caveat",
    "Checkpoint",
    "Curve",
    "Diagnostics",
    "DirectLearner",
    "DoseResponse",
    "Estimate",
    "Estimator",
    "ExactEvaluator",
    "Factored",
    "FittedTwin",
    "Kernel",
    "LearnedPolicy",
    "Learner",
    "Learning",
    "Linear",
    "MarginalProximalDR",
    "MeanReward",
    "MedianVMM",
    "Neural",
    "NoProxy",
    "Options",
    "PreviousStep",
    "PriorObservation",
    "Problem",
    "ProxRLWarning",
    "Proxies",
    "ProximalDR",
    "ProximalEvaluator",
    "Ranking",
    "Ratio",
    "Reduction",
    "Rehearsal",
    "Returns",
    "Rows",
    "Sample",
    "Scores",
    "Screening",
    "SharedEmission",
    "Spreads",
    "Tabular",
    "TabularMDP",
    "Target",
    "TimeIndependentSampling",
    "Twin",
    "TwinCheck",
    "TwoViews",
    "audit",
    "check_estimator",
    "compare",
    "learn",
    "load_policy",
    "rank",
    "screen",
]
