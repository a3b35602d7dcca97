"""Writing a Minari dataset."""

import re
import shutil
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs.data.fields import PER_STEP
from proxrl_envs.data.log import Log
from proxrl_envs.data.steps import offsets_of
from proxrl_envs.formats.minari.notes import BY_EPISODE, BY_STEP, KEY, PRIOR, headers_of

_JPEG_SIDE = 32


def to_minari(log: Log, dataset_id: str) -> Any:
    minari, steps = checks.require("minari", "minari"), log.steps
    if not re.search(r"-v\d+$", dataset_id):
        raise ValueError(f"a Minari id ends in a version, as {dataset_id + '-v0'!r} does; got {dataset_id!r}")
    if dataset_id in minari.list_local_datasets():
        raise ValueError(f"a Minari dataset {dataset_id!r} exists already; delete it, or choose another id")
    ends = steps.offsets[1:]
    cuts = offsets_of(steps.lengths + 1)[1:-1]  # between episodes that have one more entry each

    def closed(values: Array, final: Array | None) -> list[Array]:
        """By episode, with an entry after the last step; where the log has none, the last is repeated."""
        whole = np.insert(values, ends, values[steps.last] if final is None else final, axis=0)
        return np.split(whole, cuts)

    infos = {}
    if log.oracle:
        infos = {
            "state": closed(log.oracle.states, log.oracle.final_states),
            "propensity": closed(log.oracle.propensities, None),
        }
    if steps.private is not None:
        infos["private"] = closed(steps.private, steps.final_private)
    for name, key in (BY_EPISODE | BY_STEP).items():
        if (values := getattr(steps, name)) is not None:
            infos[key] = closed(values if name in PER_STEP else values[steps.episode], None)
    for key, name in PRIOR.items():
        if (prior := getattr(steps, f"prior_{name}")) is not None:
            whole = np.insert(getattr(steps, name), steps.first, prior, axis=0)
            infos[key] = np.split(whole, cuts)
    terminated = np.ones(steps.n_episodes, bool) if steps.terminated is None else steps.terminated
    header, own_headers = headers_of(log)
    # In double precision, which keeps the doses and their bounds as they are.
    box = steps.doses and spaces.Box(steps.doses.bounds[0], steps.doses.bounds[1], dtype=np.float64)
    actions, buffers = as_columns(steps.actions) if box else steps.actions, []
    for i, observations in enumerate(closed(steps.observations, steps.final_observations)):
        rows, is_last = slice(steps.first[i], ends[i]), np.arange(steps.lengths[i]) == steps.lengths[i] - 1
        flags = {"terminations": is_last & terminated[i], "truncations": is_last & ~terminated[i]}
        episode_infos: dict[str, Any] = {key: values[i] for key, values in infos.items()}
        episode_infos[KEY] = [own_headers[i]] + [""] * (len(observations) - 1)
        buffers.append(
            minari.data_collector.EpisodeBuffer(
                id=i,
                observations=observations,
                actions=actions[rows],
                rewards=steps.rewards[rows],
                infos=episode_infos,
                **flags,
            )
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about the author and links, which are the user's to add
            dataset = minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                observation_space=_space_of(steps.observations),
                action_space=box or spaces.Discrete(steps.n_actions),
                data_format="hdf5",
            )
        dataset.storage.update_metadata({KEY: header})
    except BaseException:
        shutil.rmtree(minari.storage.get_dataset_path(dataset_id), ignore_errors=True)
        raise
    return dataset


def _space_of(observations: Array) -> spaces.Box:
    kind, shape = observations.dtype, observations.shape[1:]
    low, high = (-np.inf, np.inf) if kind.kind == "f" else (np.iinfo(kind).min, np.iinfo(kind).max)
    # Minari stores a large uint8 space as JPEG, and after a merge even if told not to. The arrays keep their own type.
    image = kind == np.uint8 and len(shape) > 1 and min(shape[:2]) >= _JPEG_SIDE
    return spaces.Box(low, high, shape, np.int16 if image else kind.type)
