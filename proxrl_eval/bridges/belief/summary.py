"""What the belief found, for the diagnostics."""

from typing import Any

import numpy as np

from proxrl_envs._util.arrays import as_columns, informative
from proxrl_eval.features.belief import BeliefFilter, Beliefs
from proxrl_eval.features.columns import StepColumns
from proxrl_eval.numerics import linear
from proxrl_eval.numerics.scalers import soft_clipped
from proxrl_eval.roles.sample import Sample


def summary(sample: Sample, columns: StepColumns, own: BeliefFilter | None, hidden: Beliefs | None) -> dict[str, Any]:
    """Fields of `Diagnostics`. Everything is net of the context, which needs no proxy."""
    if own is None or hidden is None:
        return {"hidden_dimensions": 0}
    steps, labels, used = columns.steps, sample.labels, sample.cells.selection.observations
    proxies = used[~sample.cells.is_context[-steps.n_columns :][used]]
    names, private = [labels.observations[i] if labels.observations else f"x{i}" for i in proxies], hidden.belief[:, :0]
    if steps.private is not None:
        private = soft_clipped(as_columns(steps.private)[:, (kept := informative(as_columns(steps.private)))])
        names += [f"{labels.private[i] if labels.private else f'z{i}'} (private)" for i in kept]
    parts = [hidden.forecast + hidden.innovation, hidden.forecast, hidden.belief, columns.outcome_proxy, private]
    rest = linear.residuals(np.hstack(parts), linear.with_constant(columns.context), columns.weights)
    rest *= np.sqrt(columns.weights / columns.weights.mean())[:, None]
    signal, forecast, belief, outcome_proxy, private = np.hsplit(rest, np.cumsum([p.shape[1] for p in parts[:-1]]))
    variance = np.maximum(signal.var(0) - own.gain.error.diagonal(), belief.var(0))
    # An outcome proxy's error is in the signal, so its slope comes from the forecast; a private column's is not.
    slopes = np.hstack([linear.slopes(outcome_proxy, forecast), signal.T @ private / len(rest) / variance[:, None]])
    spread = np.hstack([outcome_proxy, private]).std(0)
    loadings = (slopes * np.sqrt(variance)[:, None] / np.maximum(spread, 1e-6)).clip(-1, 1)
    loadings *= np.sign(loadings[np.arange(len(loadings)), np.abs(loadings).argmax(1)])[:, None]
    return {
        "hidden_dimensions": len(loadings),
        "loadings": {name: tuple(column.tolist()) for name, column in zip(names, loadings.T, strict=True)},
        "explained": tuple((belief.var(0) / variance).tolist()),
    }
