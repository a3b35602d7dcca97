"""How strong each proxy is, what rests on the order of the two views, and which other columns could be proxies."""

from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_eval.numerics import linear, ridge
from proxrl_eval.numerics.scalers import z_scores
from proxrl_eval.roles.assumptions.breach import standard_errors
from proxrl_eval.screening.rows import Screened, basis, beyond_chance, correlations

_CLEARLY_REAL = 1.7  # times the correlation that chance gives, as for the warning `weak_proxies`
_ROWS_PER_VARIABLE = 3
_LEAST_LINK, _LEAST_SHARED = 0.05, 0.15  # partial correlations: with the outcome, and between two readings
_DERIVED = 0.05  # of a column's variance; if the others leave less, it is worked out from them
_MATTERS = 0.1  # standard deviations of the outcome


class ProxyLinks(NamedTuple):
    """A proxy's correlations, given the context. Those with the other view and the outcome are given the action too."""

    column: str
    role: str
    other_view: float
    noise: float  # what the first seldom exceeds by chance
    action: float
    outcome: float


class Exchange(NamedTuple):
    """The `effect` of one action against another, with the roles as given, exchanged, and with every column as context.

    The first two are by proximal two-stage least squares (Tchetgen Tchetgen and others, 2020). Each has its
    standard error.
    """

    effect: str
    as_given: tuple[float, float]
    exchanged: tuple[float, float]
    ordinary: tuple[float, float]
    matters: bool


class ProxyFindings(NamedTuple):
    """`strength` is the views' first canonical correlation, `noise` that of unrelated columns, and `dimensions` how
    many stand clear of it.
    """

    links: list[ProxyLinks]
    strength: float
    noise: float
    dimensions: int
    exchange: Exchange | None


def proxy_findings(sample: Screened) -> ProxyFindings | None:
    """`None` without two views, or with too few steps. The previous step stands in for a private view."""
    w, z = ((sample.role == role) & ~sample.is_marker for role in ("proxy", "private"))
    # A filled value is no reading, but wholly observed rows may be too few to go by.
    rows = sample.known & (z.any() | (sample.step > 0))
    whole = rows & ~sample.blank[:, w | z].any(1)
    least = _ROWS_PER_VARIABLE * (len(sample.names) + w.sum() + 2 * len(sample.action_names))
    rows = whole if sample.size(whole) > least else rows
    if not w.any() or (size := sample.size(rows)) <= least:
        return None
    known = [sample.columns[:, sample.role == "context"], sample.past[:, -1:]]
    blocks = sample.columns[:, w], sample.columns[:, z] if z.any() else np.hstack([sample.earlier[:, w], sample.past])
    *views, outcome = sample.given(rows, [*known, sample.taken], *blocks, z_scores(sample.outcome[:, None]))
    *plain, taken = sample.given(rows, known, *blocks, sample.taken)
    bases, freedom, links = [basis(view) for view in views], size - known[0].shape[1], []
    for side, own in enumerate((w, z)[: 1 + int(z.any())]):
        noise = min((np.sqrt(bases[1 - side].shape[1]) + 2) / np.sqrt(freedom), 1.0)
        pairs = (views[side], views[1 - side]), (plain[side], taken), (views[side], outcome)
        for i, (other, *rest) in zip(np.flatnonzero(own), np.transpose([correlations(*x) for x in pairs]), strict=True):
            links.append(ProxyLinks(sample.names[i], str(sample.role[i]), other, noise, *rest))
    left, values, right = np.linalg.svd(bases[0].T @ bases[1], full_matrices=False)
    noise = float(sum(np.sqrt(each.shape[1]) for each in bases) / np.sqrt(freedom))
    dimensions, exchange = int(np.sum(values > _CLEARLY_REAL * noise)), None
    if dimensions and z.any() and np.count_nonzero(sample.taken[rows].any(0)) > 1:
        # Directions that are within noise would make the two-stage fit wild, so each view is cut to the clear ones.
        clear = bases[0] @ left[:, :dimensions], bases[1] @ right[:dimensions].T
        cut = [block @ linear.slopes(each, view) for block, each, view in zip(blocks, clear, views, strict=True)]
        exchange = _exchange(sample, rows, known, cut, np.hstack(blocks))
    return ProxyFindings(links, float(values.max(initial=0)), min(noise, 1.0), dimensions, exchange)


def _exchange(sample: Screened, rows: Array, known: list[Array], views: list[Array], both: Array) -> Exchange | None:
    base, other = np.sort(np.argsort(-sample.taken[rows].sum(0), kind="stable")[:2])
    known, groups = [*known, np.delete(sample.taken, [base, other], 1)], sample.groups[rows]
    action, outcome, w, z, both = sample.given(
        rows, known, sample.taken[:, [other]], sample.outcome[:, None], *views, both
    )
    effects, scores = [], []
    for adjusted, instruments in ((w, z), (z, w), (both, both)):
        inputs, instruments = np.hstack([action, adjusted]), basis(np.hstack([action, instruments]))
        fitted = instruments @ (instruments.T @ inputs)
        if np.sum((own := linear.residuals(fitted[:, :1], fitted[:, 1:])[:, 0]) ** 2) < 1e-8:
            return None  # the columns determine the action
        slopes = linear.slopes(outcome, fitted)
        scores.append(own / (own @ own) * (outcome - inputs @ slopes)[:, 0])
        error = max(np.linalg.norm(np.bincount(groups, scores[-1])), np.linalg.norm(scores[-1]))
        effects.append((float(slopes[0, 0]), float(error)))
    gap = abs(effects[0][0] - effects[1][0])
    is_real = standard_errors(gap, len(groups) * (scores[0] - scores[1]), groups) > beyond_chance(1)
    matters = is_real and gap > _MATTERS * sample.outcome[rows].std()
    name = f"{sample.action_names[other]} against {sample.action_names[base]}"
    return Exchange(name, effects[0], effects[1], effects[2], bool(matters))


class ProxyCandidate(NamedTuple):
    """A context column's partial correlations, given all else, with its `partner` and with the outcome."""

    column: str
    partner: str
    shared: float
    outcome: float


def candidates(sample: Screened) -> list[ProxyCandidate]:
    """Context columns that act as one of two readings of a hidden cause of the outcome would, the likeliest first.

    Such readings are related to each other and to the outcome, given all else, with signs whose product is positive.
    """
    freedom = sample.size(sample.known) - len(sample.names) - 2 * len(sample.action_names)
    if freedom < _ROWS_PER_VARIABLE * len(sample.names) or len(sample.names) < 2:
        return []
    table = np.hstack([z_scores(sample.outcome[:, None]), sample.columns])
    (left,) = sample.given(sample.known, [sample.taken, sample.past], table)
    precision = ridge.inverse(linear.gram(left), 1e-8)
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    links, noise = partial[0, 1:], beyond_chance(len(sample.names)) / np.sqrt(freedom)
    usable = (np.abs(links) > max(noise, _LEAST_LINK)) & (precision.diagonal()[1:] < 1 / _DERIVED) & ~sample.is_marker
    shared = partial[1:, 1:] * np.outer(np.sign(links) * usable, np.sign(links) * usable)
    np.fill_diagonal(shared, 0)
    found = [
        ProxyCandidate(sample.names[i], sample.names[shared[i].argmax()], shared[i].max(), abs(links[i]))
        for i in np.flatnonzero((sample.role == "context") & (shared.max(1) > max(noise, _LEAST_SHARED)))
    ]
    return sorted(found, key=lambda each: -each.shared * each.outcome)
