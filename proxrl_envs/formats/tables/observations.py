"""The columns that describe a step: which are read, which are withheld, and how their gaps are filled."""

from typing import NamedTuple

import numpy as np

from proxrl_envs._util.arrays import Array
from proxrl_envs.formats.tables.codes import check_no_code
from proxrl_envs.formats.tables.episodes import Episodes
from proxrl_envs.formats.tables.features import Feature, blanked, check_not_an_id, fill_gaps, parse_feature
from proxrl_envs.formats.tables.layout import Layout
from proxrl_envs.formats.tables.leaks import END_MARK, PROPENSITY_LEAK, Leak
from proxrl_envs.formats.tables.names import SEEN, matching
from proxrl_envs.formats.tables.refusals import Problems
from proxrl_envs.formats.tables.sheet import Sheet

WITHHELD = "withheld"  # the role of a column that leaks
_KEEP = "name it in keep (--keep on the command line)"
_HINTS = {
    PROPENSITY_LEAK: " To use the recorded chance of that action, name its column as the propensity (--propensity).",
    END_MARK: " A competing event goes in --competing, beside --event; a drop-out goes in --truncated.",
}


class Views(NamedTuple):
    public: list[Feature]
    private: list[Feature]


def parse_features(
    sheet: Sheet, roles: dict[str, str], layout: Layout, episode: Array, problems: Problems
) -> list[Feature]:
    marked = {name for wanted in layout.categorical for name in matching(wanted, sheet.names)}
    features = []
    for name in (name for name, role in roles.items() if role in SEEN):
        with problems.gathered():
            features.append(parse_feature(sheet, name, layout, name in marked, episode))
    return features


def without_leaks(
    roles: dict[str, str], leaks: dict[str, Leak], layout: Layout, alerts: list[str], has_events: bool
) -> dict[str, str]:
    """The roles, changed for each column that leaks and that the user does not vouch for."""
    roles = dict(roles)
    for name, (what, remedy) in leaks.items():
        if layout.keeps(name):
            continue
        if remedy == "withhold" or (has_events and what == END_MARK):
            place = "" if roles[name] == "private" else " A policy finds zeros in its place."
            alerts.append(
                f"Column {name!r} {what}, so it is kept from the estimator.{place} If it was known before the action "
                f"and should count, {_KEEP}.{_HINTS.get(what, '')}"
            )
            roles[name] = WITHHELD
        elif remedy == "doubt":
            alerts.append(
                f"Column {name!r} {what}. It was read as it is. If it was not known before the action, the values are "
                f"wrong: name it in ignore (--ignore on the command line). If it was, {_KEEP}.{_HINTS.get(what, '')}"
            )
        elif roles[name] == "observation":
            alerts.append(f"Column {name!r} {what}, so it is context and no proxy. To overrule that, {_KEEP}.")
            roles[name] = "context"
    return roles


def finished(
    sheet: Sheet,
    features: list[Feature],
    roles: dict[str, str],
    private: set[str],
    layout: Layout,
    is_step: Array,
    episodes: Episodes,
    problems: Problems,
) -> Views:
    """The features without gaps. A private column needs a value only where a row `is_step`."""
    views, everywhere = Views([], []), np.ones(len(is_step), bool)
    for feature in features:
        name = feature.column
        view, needed = (views.private, is_step) if name in private else (views.public, everywhere)
        if roles[name] == WITHHELD:
            view += [] if name in private else [blanked(sheet, feature, layout, needed)]
            continue
        with problems.gathered():
            if feature.levels is None:
                check_no_code(sheet, name, feature.values, episodes.codes, layout)
        with problems.gathered():
            if feature.levels is None and not (sheet.choices.settled or layout.keeps(name)):
                check_not_an_id(sheet, feature, episodes.codes)
            view.append(fill_gaps(sheet, feature, layout, needed, episodes.order, episodes.codes))
    carried = [repr(f.column) for f in views.public if f.missing is not None and roles[f.column] == "observation"]
    if layout.missing == "carry" and carried and not views.private:
        sheet.notes.append(
            f"A carried value repeats its error, so the previous step is no valid proxy for {', '.join(carried)}, and "
            "confounding may remain. Prefer to impute them (--missing impute) in columns that are not context."
        )
    return views
