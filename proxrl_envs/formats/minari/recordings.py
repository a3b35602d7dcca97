"""What Gymnasium's wrappers do to a recording. Observations come by episode, `(T + 1, ...)`."""

from typing import Any

import numpy as np

from proxrl_envs._util.arrays import Array


def is_ours(spec: Any) -> bool:
    return spec is not None and str(spec.entry_point).startswith("proxrl_envs.")


def frames_in(spec: Any, seen: list[Array], earlier: list[Array]) -> int:
    """How many frames an observation stacks. The wrappers, the infos or the shape suggest it; the data decides."""
    wrappers = spec.additional_wrappers if spec else ()
    sizes = [(each.kwargs or {}).get("stack_size", 1) for each in wrappers if each.name == "FrameStackObservation"]
    width, leading = seen[0][0].size, seen[0].shape[1] if seen[0].ndim > 2 else 1
    frames = int(sizes[-1] if sizes else width // earlier[0][0].size if earlier else leading)
    if frames < 2 or width % frames:
        return 1
    stacks = (each.reshape(len(each), frames, -1) for each in seen)
    return frames if all(np.array_equal(each[1:, :-1], each[:-1, 1:]) for each in stacks) else 1


def latest(stacks: Array, frames: int) -> Array:
    """The newest frame of each stack, which may have been flattened."""
    return stacks[:, -1] if stacks.shape[1] == frames else stacks.reshape(len(stacks), frames, -1)[:, -1]


def infos_agree(episodes: list[Any], seen: list[Array]) -> bool:
    """Whether each info's previous step is the recorded one, so that the first is in the recording's terms too."""
    for episode, observations in zip(episodes, seen, strict=True):
        steps = {"observation": observations[:-1], "action": episode.actions, "reward": episode.rewards}
        for name, recorded in steps.items():
            told = episode.infos[f"previous_{name}"][1:]
            if told.shape != recorded.shape or not np.allclose(told, recorded):
                return False
    return True
