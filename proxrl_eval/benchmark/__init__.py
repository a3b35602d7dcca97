"""The benchmark: tasks, comparators, a runner and summaries. Importing it loads pandas."""

from proxrl_eval.benchmark.comparators import BinnedDoses, OrdinaryDR, PerDecisionIS, StateOracle
from proxrl_eval.benchmark.fqe import FQE
from proxrl_eval.benchmark.learning import LEARNERS, run_learning, summarise_learning
from proxrl_eval.benchmark.runner import run_benchmark
from proxrl_eval.benchmark.suites import SUITES, Task
from proxrl_eval.benchmark.summary import summarise, summarise_selection

__all__ = [
    "FQE",
    "LEARNERS",
    "SUITES",
    "BinnedDoses",
    "OrdinaryDR",
    "PerDecisionIS",
    "StateOracle",
    "Task",
    "run_benchmark",
    "run_learning",
    "summarise",
    "summarise_learning",
    "summarise_selection",
]
