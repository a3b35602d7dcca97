"""Other libraries' models as policies. Nothing here imports a library that has not been imported already."""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, as_columns
from proxrl_envs._util.callers import caller_level
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.policies import frames
from proxrl_envs.policies.expression import listed, number_of, place_of

OUTPUTS = "probabilities", "logits", "q_values"
ASK = 'Say what they are, as in ModelPolicy(model, outputs="logits"); or "q_values", of which the best is taken'
_NUMBERS = 1 << 22  # in one call to a network
_WANTS_NAMES = re.compile(
    r"only integers, slices|'numpy.ndarray' object has no attribute|only supported for .*dataframes", re.I
)
_SB3 = ("stable_baselines3.common.base_class", "BaseAlgorithm"), ("stable_baselines3.common.policies", "BasePolicy")


def _is(model: Any, module: str, name: str) -> bool:
    return isinstance(model, getattr(sys.modules.get(module), name, ()))


def is_model(policy: Any) -> bool:
    """Whether it is a torch module, a Stable-Baselines3 model or a scikit-learn estimator."""
    return any(_is(policy, *kind) for kind in (*_SB3, ("torch.nn", "Module"), ("sklearn.base", "BaseEstimator")))


@dataclass(frozen=True, eq=False)
class ModelPolicy:
    """A model or a function as a policy. One that is given on its own is taken as this, with nothing set.

    A torch or TorchScript module runs in evaluation mode, and is left as it was found. A Stable-Baselines3 model acts
    as `predict(deterministic=True)` does. A scikit-learn classifier or pipeline predicts an action's label, and finds
    by name the columns that it was fitted to. A function that asks for a column by name is given a DataFrame.

    Args:
        model: Any of those.
        outputs: What its numbers are, if it gives one for each action: `"probabilities"`, `"logits"` or `"q_values"`.
            With two actions it may give the second's alone. Only rows that sum to 1 are taken without this.
        stochastic: Use a classifier's, or a Stable-Baselines3 actor's, probabilities in place of its likeliest action.
    """

    model: Any
    outputs: str | None = None
    stochastic: bool = False
    _columns: tuple[str, ...] = field(default=(), repr=False)
    _actions: tuple[str, ...] = field(default=(), repr=False)
    _gives_doses: bool = field(default=False, repr=False)
    _wants_names: set[bool] = field(default_factory=set, repr=False)

    def __post_init__(self) -> None:
        if not (is_model(self.model) or callable(self.model)) or isinstance(self.model, type):
            raise TypeError(f"model must be a fitted model or a function, got {self.model!r}")
        if self.outputs is not None:
            checks.one_of("outputs", self.outputs, OUTPUTS)
        actor = getattr(self.model, "policy", self.model)
        if self.stochastic and not (hasattr(self.model, "predict_proba") or hasattr(actor, "get_distribution")):
            raise ValueError("stochastic=True needs a classifier with predict_proba, or an actor such as PPO's")

    def _by_name(self, columns: Sequence[str], actions: Sequence[str], doses: DoseSpace | None) -> "ModelPolicy":
        labels = () if doses else tuple(actions)
        return replace(self, _columns=tuple(columns), _actions=labels, _gives_doses=doses is not None)

    def __call__(self, observations: Array) -> Any:
        """Actions `(m,)`, probabilities `(m, n_actions)` or doses."""
        if any(_is(self.model, *kind) for kind in _SB3):
            return self._of_agent(observations)
        if _is(self.model, "sklearn.base", "BaseEstimator"):
            return self._of_estimator(observations)
        return self._read(self._of_module(observations) if is_model(self.model) else self._of_function(observations))

    def _of_function(self, observations: Array) -> Any:
        if not self._wants_names:
            try:
                return self.model(observations)
            except (IndexError, AttributeError, ValueError) as error:
                if not _WANTS_NAMES.search(str(error)):
                    raise
        frame = frames.as_frame(observations, self._columns)
        try:
            output = as_array(self.model(frame))
        except (KeyError, AttributeError) as error:
            name = str(error) if isinstance(error, KeyError) else repr(error.name)
            raise ValueError(frames.unknown(name, frame)) from error
        self._wants_names.add(True)
        if output.ndim != 1 or self._gives_doses or self.outputs:
            return output
        if output.dtype.kind in "iuf" and self._actions and all(np.isnan(number_of(x)) for x in self._actions):
            read = ", ".join(f"{number} as {label!r}" for number, label in enumerate(self._actions[:4]))
            warnings.warn(f"The policy's numbers are read {read}. Return labels to be sure.", stacklevel=caller_level())
        return self._numbered(output)

    def _of_module(self, observations: Array) -> Array:
        torch = sys.modules["torch"]
        weights = next(
            (x for x in (*self.model.parameters(), *self.model.buffers()) if x.is_floating_point()), torch.zeros(0)
        )
        looks_up = any("Embedding" in getattr(x, "original_name", type(x).__name__) for x in self.model.modules())
        kind = torch.long if looks_up and observations.dtype.kind in "iu" else weights.dtype
        parts = np.array_split(observations, 1 + observations.size // _NUMBERS)
        with _evaluating(self.model), torch.no_grad():
            return np.concatenate(
                [as_array(self.model(torch.tensor(x, dtype=kind, device=weights.device))) for x in parts]
            )

    def _of_agent(self, observations: Array) -> Array:
        actor, shape = getattr(self.model, "policy", self.model), self.model.observation_space.shape
        if hasattr(actor, "lstm_actor") or shape is None:
            raise ValueError(
                "this model has memory, or reads a Dict; write a HistoryPolicy or a function that calls it"
            )
        if np.prod(shape) != np.prod(observations.shape[1:]):
            raise ValueError(f"this model takes observations of shape {shape}, but these have {observations.shape[1:]}")
        seen = observations if observations.ndim > 2 else observations.reshape(len(observations), *shape)
        if normaliser := getattr(self.model, "get_vec_normalize_env", lambda: None)():
            seen = normaliser.normalize_obs(seen)
        with _evaluating(actor), sys.modules["torch"].no_grad():
            if self.stochastic and not self._gives_doses:
                return as_array(actor.get_distribution(actor.obs_to_tensor(seen)[0]).distribution)
            return np.asarray(actor.predict(seen, deterministic=not self.stochastic)[0])

    def _of_estimator(self, observations: Array) -> Array:
        names = getattr(self.model, "feature_names_in_", None)
        inputs = as_columns(observations) if names is None else frames.selected(observations, self._columns, names)
        if not hasattr(self.model, "classes_"):
            return self._read(self.model.predict(inputs))
        classes = np.asarray(self.model.classes_)
        numbers = classes.astype(float) if self._gives_doses else self._numbered(classes)
        if not self.stochastic or self._gives_doses:
            return np.asarray(numbers[np.searchsorted(classes, self.model.predict(inputs))])
        return np.asarray(self.model.predict_proba(inputs) @ np.eye(len(self._actions) or numbers.max() + 1)[numbers])

    def _read(self, output: Any) -> Array:
        """What `outputs` says that they are, as actions or probabilities."""
        given = as_array(output)
        if given.dtype.kind in "OU" and given.ndim == 1:
            return self._numbered(given)
        if self.outputs is None or self._gives_doses:
            return given
        if (table := as_columns(checks.numeric_array("the model's output", given)).astype(float)).shape[1] == 1:
            if self.outputs == "q_values":
                raise ValueError("Q-values need a column for each action, and this model gives one")
            second = expit(table) if self.outputs == "logits" else table
            return np.hstack([1 - second, second])
        if not (table < np.inf).all():
            raise ValueError("the model's output holds NaN or infinity")
        return np.asarray({"logits": softmax(table, axis=1), "q_values": table.argmax(1)}.get(self.outputs, given))

    def _numbered(self, given: Array) -> Array:
        """Actions' numbers, from their labels; or from numbers, where those cannot be labels."""
        words, codes = np.unique(given.astype(str) if given.dtype == object else given, return_inverse=True)
        labels, wanted = self._actions, [each if isinstance(each, str) else float(each) for each in words.tolist()]
        places = np.array([place_of(each, labels) for each in wanted], int)
        are_numbers = given.dtype.kind in "iuf" or (given.dtype == bool and not labels)
        if -1 in places and are_numbers and (0 in wanted or all(np.isnan(number_of(label)) for label in labels)):
            return given if given.dtype.kind == "f" and (given % 1).any() else given.astype(int)
        if -1 in places:
            word, known = words[places.argmin()].item(), listed(labels) or "numbered from 0"
            raise ValueError(f"the policy gives {word!r}, which is not an action. The actions are {known}")
        return np.asarray(places[codes])


def as_array(output: Any) -> Array:
    """From a tensor, a categorical distribution, or the pair `(actions, None)` that a `predict` may give."""
    output = output[0] if isinstance(output, tuple) and len(output) == 2 and output[1] is None else output
    if _is(output, "torch.distributions", "Distribution"):
        if not _is(output, "torch.distributions", "Categorical"):
            raise ValueError(f"the policy gives a {type(output).__name__}; return its mean, or a sample")
        output = output.probs
    if _is(output, "torch", "Tensor"):
        output = output.detach().cpu()
        if output.element_size() == 2 and output.is_floating_point():
            return _without_rounding(output.float().numpy())
        return np.asarray(output.numpy())
    try:
        array: Array = np.asanyarray(output)
    except ValueError as error:
        raise ValueError("the policy's output must be a rectangular array; its rows differ in length") from error
    return _without_rounding(array.astype(np.float32)) if array.dtype == np.float16 else array


def _without_rounding(values: Array) -> Array:
    """Probabilities in half precision miss 1 by more than any others may."""
    if values.ndim == 2 and values.shape[1] > 1 and (values >= 0).all() and np.allclose(values.sum(1), 1, atol=0.02):
        return np.asarray(values / values.sum(1, keepdims=True))
    return values


@contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    """Each part gets back its own mode, for some may have been frozen on purpose."""
    modes = [(each, each.training) for each in module.modules() if hasattr(each, "training")]
    try:
        for each, _ in modes:
            each.training = False
        yield
    finally:
        for each, mode in modes:
            each.training = mode
