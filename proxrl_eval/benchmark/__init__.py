"""The benchmark: tasks, comparators, a runner and summaries. Importing it loads pandas."""

from proxrl_eval.benchmark.comparators import BinnedDoses, OrdinaryDR, StateOracle
from proxrl_eval.benchmark.fqe import FQE
from proxrl_eval.benchmark.learning import LEARNERS, run_learning, summarise_learning
from proxrl_eval.benchmark.ordinary import MarginalIS, ModelBased, PerDecisionIS, WeightedDR, WeightedIS
from proxrl_eval.benchmark.paper import Scoreboard, results_table
from proxrl_eval.benchmark.report import plot_sweep
from proxrl_eval.benchmark.runner import run_benchmark
from proxrl_eval.benchmark.suites import SUITES, Task
from proxrl_eval.benchmark.summary import summarise, summarise_selection

__all__ = [
    "FQE",
    "LEARNERS",
    "SUITES",
    "BinnedDoses",
    "MarginalIS",
    "ModelBased",
    "OrdinaryDR",
    "PerDecisionIS",
    "Scoreboard",
    "StateOracle",
    "Task",
    "WeightedDR",
    "WeightedIS",
    "plot_sweep",
    "results_table",
    "run_benchmark",
    "run_learning",
    "summarise",
    "summarise_learning",
    "summarise_selection",
]
