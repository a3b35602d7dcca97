"""What ProxRL keeps in a Minari dataset beside the arrays. See docs/format.md.

Minari's `combine_datasets` drops a dataset's metadata and keeps its infos, so each episode also carries a header of
its own: that of a log of this episode alone.
"""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array
from proxrl_envs.data.clusters import coded
from proxrl_envs.data.fields import CELL_FLAGS, EPISODE_NUMBERS
from proxrl_envs.data.log import Labels, Log
from proxrl_envs.formats import versions
from proxrl_envs.formats.forms import told_apart

KEY = "proxrl"  # our entry in the dataset's metadata, and in each episode's infos
PRIOR = {"previous_observation": "observations", "previous_action": "actions", "previous_reward": "rewards"}
# These arrays are kept in their episodes' infos, so that Minari's own filters keep them.
BY_EPISODE = {"clusters": "cluster", "outcome_missing": "outcome_missing"}
BY_EPISODE |= {name: each.key for name, each in EPISODE_NUMBERS.items()}
# These have an entry for each step. A plain "propensity" is the oracle's, which estimators must not see.
BY_STEP = {"propensities": "recorded_propensity"} | {name: name for name in CELL_FLAGS}
_OUR_INFOS = {"state", "propensity", "private", *BY_EPISODE.values(), *PRIOR}
_OPTIONAL = ("terminated", "final_observations", "final_private")  # Minari needs them, so they are made up if absent
Header = dict[str, Any]


def headers_of(log: Log) -> tuple[str, list[str]]:
    """As JSON: the dataset's, and each episode's."""
    steps = log.steps
    header = versions.header_of(log, versions.MINARI) | {
        "n_actions": steps.n_actions,
        "absent": [name for name in _OPTIONAL if getattr(steps, name) is None],
        "action_features": None if steps.action_features is None else steps.action_features.tolist(),
    }
    if steps.action_bounds is not None:
        header["action_bounds"] = steps.action_bounds.tolist()
    codes = [0] * steps.n_episodes if steps.clusters is None else steps.clusters.tolist()
    return json.dumps(header), [json.dumps(_narrowed(header, i, code)) for i, code in enumerate(codes)]


def _narrowed(header: Header, episode: int, cluster: int) -> Header:
    labels = header["labels"]
    own = {
        "episodes": labels["episodes"][episode : episode + 1],
        "clusters": labels.get("clusters", [])[cluster : cluster + 1],
    }
    return header | {"labels": labels | own}


@dataclass(frozen=True)
class Notes:
    """What the headers say of the episodes that are being read."""

    labels: Labels
    context: tuple[int, ...] | None  # `None` where merged parts disagree
    n_actions: int
    absent: frozenset[str]
    action_features: Any
    clusters: Array | None = None  # codes, where the stored ones are those of several datasets
    action_bounds: Any = None


def notes_of(dataset: Any, episodes: list[Any]) -> Notes | None:
    """`None` for a dataset that ProxRL did not write."""
    try:
        if KEY in (metadata := dataset.storage.metadata):
            notes = _parsed(json.loads(metadata[KEY]))
            names = notes.labels.episodes  # of the whole dataset, also in a part of it
            own = [names[each.id] if each.id < len(names) else str(each.id) for each in episodes] if names else []
            return replace(notes, labels=replace(notes.labels, episodes=tuple(own)))
        headers = _episode_headers(dataset, episodes)
        return _merged([_parsed(header) for header in headers], episodes) if headers else _guessed(dataset, episodes)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"this dataset's ProxRL metadata is incomplete ({error.args[0]})") from error


def _parsed(header: Header) -> Notes:
    try:
        labels = versions.labels_of(header)
    except ValueError as error:
        raise ValueError(f"this dataset was written by a newer ProxRL: {error}") from error
    n_actions, absent = header.get("n_actions", len(labels.actions)), frozenset(header.get("absent", ()))
    features, bounds = header.get("action_features"), header.get("action_bounds")
    return Notes(labels, tuple(header["context"]), n_actions, absent, features, action_bounds=bounds)


def _episode_headers(dataset: Any, episodes: list[Any]) -> list[Header]:
    """One for each episode, or none. Before version 3, they are found in the parts that were merged."""
    if all(KEY in (episode.infos or {}) for episode in episodes):
        return [json.loads(episode.infos[KEY][0]) for episode in episodes]
    places = list(_places(dataset)) if dataset.combined_datasets else []
    if len(places) != dataset.storage.total_episodes or any(header is None for header, _ in places):
        return []
    found = [(*places[each.id], (each.infos or {}).get("cluster", [0])[0]) for each in episodes]
    return [_narrowed(header, number, int(cluster)) for header, number, cluster in found]


def _places(dataset: Any, within: tuple[str, ...] = ()) -> Iterator[tuple[Any, int]]:
    """For each stored episode, the header of the local dataset that it came from, if any, and its number there."""
    minari, metadata = checks.require("minari", "minari"), dataset.storage.metadata
    if not dataset.combined_datasets:
        header = json.loads(metadata.get(KEY, "null"))
        yield from ((header, i) for i in range(dataset.storage.total_episodes))
    for part in dataset.combined_datasets:
        if part not in within and minari.storage.get_dataset_path(part).is_dir():
            yield from _places(minari.load_dataset(part), (*within, part))


def _guessed(dataset: Any, episodes: list[Any]) -> Notes | None:
    """A merged dataset whose headers are gone is known as ours by its infos."""
    keys = {key for episode in episodes for key in episode.infos or {}}
    ours = KEY in keys or (dataset.env_spec is None and keys <= _OUR_INFOS and bool(keys - {"state"}))
    if not (ours and dataset.combined_datasets):
        return None
    if "cluster" in keys:
        raise ValueError(
            f"this dataset's clusters cannot be told apart without its parts, {', '.join(dataset.combined_datasets)}"
        )
    warnings.warn(
        "This merged dataset has lost its context, labels and action features, for not all of "
        f"{', '.join(dataset.combined_datasets)} are local datasets that ProxRL wrote. Give context= again. "
        "Final observations were left out.",
        stacklevel=5,
    )
    return Notes(Labels(), (), 0, frozenset({"final_observations", "final_private"}), None)


def _merged(parts: list[Notes], episodes: list[Any]) -> Notes:
    """From the notes of each episode. Clusters of one name are one cluster."""
    first = parts[0]
    if any(part.action_bounds != first.action_bounds for part in parts):
        raise ValueError("the merged datasets have different action bounds, or only some have continuous actions")
    for name in ("observations", "private", "actions", "action_features", "events", "times"):
        if len(found := list(dict.fromkeys(getattr(part.labels, name) for part in parts))) > 1:
            raise ValueError(f"the merged datasets name their {name} differently: {found[0]} and {found[1]}")
    if any(part.action_features != first.action_features for part in parts):
        raise ValueError("the merged datasets have different action features")
    codes, clusters = None, first.labels.clusters
    if any(part.labels.clusters for part in parts):
        if not all(part.labels.clusters for part in parts):
            raise ValueError("only some of the merged datasets have named clusters")
        codes, clusters = coded([part.labels.clusters[0] for part in parts])
    names = [(*part.labels.episodes, str(each.id))[0] for part, each in zip(parts, episodes, strict=True)]
    named = any(part.labels.episodes for part in parts)
    absent = frozenset().union(*(part.absent for part in parts))
    if not all("terminated" in part.absent for part in parts):
        absent -= {"terminated"}  # the stored flags say what no flag would mean
    return Notes(
        replace(first.labels, episodes=told_apart(names) if named else (), clusters=clusters),
        first.context if all(part.context == first.context for part in parts) else None,
        max(part.n_actions for part in parts),
        absent,
        first.action_features,
        codes,
        first.action_bounds,
    )
