"""The paper's median rule."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from itertools import chain

from proxrl_envs._util.progress import with_progress
from proxrl_eval import caveats
from proxrl_eval.bridges.solvers import VMM, MedianVMM
from proxrl_eval.results.estimate import Estimate


def over_grid(
    rule: MedianVMM, run_row: Callable[[Sequence[VMM]], list[Estimate]], bounds: tuple[float, float]
) -> Estimate:
    """`run_row` estimates under settings that share their weight bridges."""
    from joblib import Parallel, delayed

    grid = rule.grid()
    # Threads share the fitted features, and the work is all in LAPACK, which lets go of the interpreter lock.
    rows = Parallel(rule.n_jobs, backend="threading", return_as="generator")(delayed(run_row)(row) for row in grid)
    rows = with_progress(rows, len(grid), "VMM grid", rule.progress)
    results: list[tuple[Estimate, VMM]] = list(zip(chain(*rows), chain(*grid), strict=True))
    possible = [pair for pair in results if bounds[0] <= pair[0].value <= bounds[1]]
    ordered = sorted(possible or results, key=lambda pair: pair[0].value)
    (lower, settings), (upper, _) = ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2]
    raised = upper.warnings + lower.warnings + caveats.NO_ESTIMATE_IN_RANGE.check(len(possible), settings=len(results))
    warnings = {warning.code: warning for warning in raised}
    chosen = {"in_range": f"{len(possible)} of {len(results)}", "spread": ordered[-1][0].value - ordered[0][0].value}
    reported = {**lower.settings, "solver": "MedianVMM", **asdict(settings), **chosen}
    return replace(lower, scores=(lower.scores + upper.scores) / 2, warnings=(*warnings.values(),), settings=reported)
