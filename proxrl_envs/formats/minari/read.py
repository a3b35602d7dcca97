"""Reading a Minari dataset: one of ours, a part or a merger of ours, or a recording."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.data.fields import BLANKS
from proxrl_envs.data.log import Labels, Log, Oracle
from proxrl_envs.data.spaces import column_names
from proxrl_envs.data.steps import Steps, offsets_of
from proxrl_envs.formats.minari import recordings
from proxrl_envs.formats.minari.notes import BY_EPISODE, BY_STEP, PRIOR, Notes, notes_of
from proxrl_envs.formats.parts import as_joined, joined


def from_minari(source: Any, context: Iterable[int] | None) -> Log:
    dataset = _open(source)
    if not isinstance(space := dataset.action_space, spaces.Discrete | spaces.Box):
        raise ValueError(f"this dataset's actions are {space}; ProxRL evaluates Discrete and Box ones only")
    episodes = list(dataset.iterate_episodes())
    if not episodes:
        raise ValueError("this dataset has no episodes")
    seen = [joined(episode.observations) for episode in episodes]
    if len(shapes := list(dict.fromkeys(each.shape[1:] for each in seen))) > 1:
        raise ValueError(f"this dataset's observations differ in shape: {shapes[0]} and {shapes[1]}")
    notes = notes_of(dataset, episodes)  # first, for it refuses merged parts whose actions would not join
    arrays: dict[str, Any] = {
        "offsets": offsets_of(np.array([len(episode.rewards) for episode in episodes])),
        **_actions(space, np.concatenate([episode.actions for episode in episodes])),
        "rewards": np.concatenate([episode.rewards for episode in episodes]),
        "terminated": np.array([episode.terminations[-1] for episode in episodes]),
        "context": None if context is None else tuple(context),
    }
    if notes:
        return _written(episodes, seen, arrays, notes)
    return _recorded(dataset, episodes, seen, arrays)


def _actions(space: spaces.Discrete | spaces.Box, actions: Array) -> dict[str, Any]:
    if isinstance(space, spaces.Discrete):
        return {"actions": actions - int(space.start), "n_actions": int(space.n)}
    doses, declared = as_columns(actions), np.array([space.low.ravel(), space.high.ravel()], float)
    logged = np.array([np.nanmin(doses, axis=0), np.nanmax(doses, axis=0)], float)
    bounds = np.where(np.abs(declared) < 1e30, declared, logged)  # some write the largest float for no bound
    if DoseSpace(bounds).outside(logged).any():  # a recorder keeps an action as it was before any clipping
        bounds = np.array([np.minimum(bounds[0], logged[0]), np.maximum(bounds[1], logged[1])])
    if (bounds != declared).any():
        _say(
            f"This dataset's action space, {space}, is unbounded or does not hold all its actions. The logged range "
            f"stands in there, so the action bounds are {DoseSpace(bounds)}."
        )
    return {"actions": doses, "n_actions": 1, "action_bounds": bounds}


def _written(episodes: list[Any], seen: list[Array], arrays: dict[str, Any], notes: Notes) -> Log:
    if arrays["context"] is None and notes.context is None:
        raise ValueError("the merged datasets mark different columns as context; choose with from_minari's context=")
    arrays = arrays | _views(episodes, seen) | _prior_step(episodes) | dict.fromkeys(notes.absent)
    arrays["context"] = notes.context if arrays["context"] is None else arrays["context"]
    arrays["n_actions"] = max(arrays["n_actions"], notes.n_actions)  # a merger has the spaces of its first part
    arrays |= _first_entries(episodes, BY_EPISODE)
    arrays |= {name: _opened(values)[0] for name, key in BY_STEP.items() if (values := _info(episodes, key))}
    if notes.clusters is not None:
        arrays["clusters"] = notes.clusters
    oracle = None
    if all("propensity" in (episode.infos or {}) for episode in episodes):
        states, final_states = _opened(_info(episodes, "state"))
        oracle = Oracle(states, _opened(_info(episodes, "propensity"))[0], final_states)
    return Log(Steps(**arrays, action_features=notes.action_features), notes.labels, oracle)


def _recorded(dataset: Any, episodes: list[Any], seen: list[Array], arrays: dict[str, Any]) -> Log:
    # Another environment may mean something else by our keys.
    with_infos = "logging_probabilities" in (episodes[0].infos or {})
    earlier = _info(episodes, "previous_observation") if with_infos else []
    frames, space = recordings.frames_in(dataset.env_spec, seen, earlier), dataset.observation_space
    labels = Labels() if isinstance(space, spaces.Box) else Labels(tuple(column_names(as_joined(space))))
    if frames > 1 and (with_infos or recordings.is_ours(dataset.env_spec)):
        seen, labels = [recordings.latest(each, frames) for each in seen], Labels()
        _say(
            f"Each observation stacks {frames} frames, which as proxies would overlap, so the log holds each frame "
            f"once. Give a policy of the stacks as FrameStackPolicy(policy, {frames}), which pads with zeros."
        )
    elif frames > 1 and len(set(arrays["context"] or ())) < seen[0][0].size:
        _say(
            f"Each observation stacks {frames} frames, so it repeats the previous step's, and the two are not valid "
            "proxies. Record single frames, or mark every column as context if nothing is hidden."
        )
    arrays = arrays | _views(episodes if with_infos else [], seen) | {"context": arrays["context"] or ()}
    if earlier and recordings.infos_agree(episodes, seen):
        arrays |= _prior_step(episodes)
    elif earlier:
        _say("The prior step was left out: a wrapper changed the recorded steps, and not those in the infos.")
    return Log(Steps(**arrays), labels)


def _say(message: str) -> None:
    warnings.warn(message, stacklevel=5)  # at the call of Trajectories.from_minari


def _views(episodes: list[Any], seen: list[Array]) -> dict[str, Array]:
    arrays = dict(zip(("observations", "final_observations"), _opened(seen), strict=True))
    if private := _info(episodes, "private"):
        arrays["private"], arrays["final_private"] = _opened(private)
    return arrays


def _prior_step(episodes: list[Any]) -> dict[str, Array]:
    return _first_entries(episodes, {f"prior_{name}": key for key, name in PRIOR.items()})


def _first_entries(episodes: list[Any], keys: dict[str, str]) -> dict[str, Array]:
    """An array for each name whose key is in the infos."""
    found = {name: _info(episodes, key) for name, key in keys.items()}
    return {name: np.array([each[0] for each in values]) for name, values in found.items() if values}


def _info(episodes: list[Any], key: str) -> list[Array]:
    """Each episode's entries; empty if none has the key."""
    values = [episode.infos[key] for episode in episodes if key in (episode.infos or {})]
    if 0 < len(values) < len(episodes):
        if key in BLANKS:  # a merged part that does not say has none
            zeros = np.zeros_like(values[0][:1])
            return [(each.infos or {}).get(key, zeros.repeat(len(each.rewards) + 1, 0)) for each in episodes]
        raise ValueError(
            f"only {len(values):,} of this dataset's {len(episodes):,} episodes have {key!r} in their infos; "
            "merge datasets that hold the same things"
        )
    return values


def _opened(values: list[Array]) -> tuple[Array, Array]:
    """The entries of the steps, and those that follow each episode's last."""
    return np.concatenate([each[:-1] for each in values]), np.array([each[-1] for each in values])


def _open(source: Any) -> Any:
    minari = checks.require("minari", "minari")
    if hasattr(source, "iterate_episodes"):
        return source
    for folder in (Path(source) / "data", Path(source)):
        if (folder / "metadata.json").is_file():
            return minari.MinariDataset(folder)
    if Path(source).exists() or str(source) not in minari.list_local_datasets():
        raise ValueError(f"{source} is neither the folder nor the id of a local Minari dataset")
    return minari.load_dataset(str(source))
