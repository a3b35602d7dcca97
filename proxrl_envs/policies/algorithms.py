"""d3rlpy algorithms as policies. Nothing here imports d3rlpy or torch until it is handed an algorithm."""

import math
import sys
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxrl_envs._util import checks
from proxrl_envs._util.arrays import Array, one_hot
from proxrl_envs.data.doses import DoseSpace
from proxrl_envs.policies.protocol import History, Reads

_BATCH = 2048
_GREEDY = ("DQN", "DoubleDQN", "NFQ", "DiscreteCQL", "DiscreteBCQ", "DiscreteBC", "DiscreteSAC")
_GREEDY_DOSES = ("BC", "DDPG", "TD3", "TD3PlusBC", "SAC", "CQL", "IQL", "AWAC", "ReBRAC")
_CLIPPED = (
    "the algorithm gives actions outside the bounds, which are clipped to them. d3rlpy's policies act from -1 to 1, so "
    "give it action_scaler=MinMaxActionScaler()"
)


def is_algorithm(policy: Any) -> bool:
    d3rlpy = sys.modules.get("d3rlpy")
    return d3rlpy is not None and isinstance(policy, d3rlpy.base.LearnableBase)


def is_transformer(policy: Any) -> bool:
    return is_algorithm(policy) and isinstance(policy, sys.modules["d3rlpy"].algos.TransformerAlgoBase)


def _is_uniform(algo: Any) -> bool:
    return isinstance(algo, sys.modules["d3rlpy"].algos.DiscreteRandomPolicy)


def _gives_doses(algo: Any) -> bool:
    return bool(algo.get_action_type().name != "DISCRETE")


def within_bounds(policy: Any, doses: DoseSpace | None) -> Any:
    """An algorithm, checked against the kind of actions and held to their bounds. Any other policy stays as it is."""
    algo = policy.algo if isinstance(policy, AlgorithmPolicy) else policy
    if not is_algorithm(algo):
        return policy
    if _gives_doses(algo) != bool(doses):
        kinds = ("discrete", "continuous")[:: 1 if doses else -1]
        raise ValueError(f"{type(algo).__name__} has {kinds[0]} actions, and these are {kinds[1]}")
    return replace(AlgorithmPolicy(algo) if algo is policy else policy, _doses=doses) if doses else policy


def _check_algorithm(algo: Any) -> None:
    if not is_algorithm(algo):
        raise TypeError(f"algo must be a d3rlpy algorithm, got {algo!r}")
    name = type(algo).__name__
    if _gives_doses(algo) and is_transformer(algo):
        raise ValueError(f"{name} has continuous actions; of Decision Transformers, ProxRL takes the discrete one")
    # The random policy has no network. It keeps its number of actions to itself, and starts with one.
    if algo._action_size == 1 if _is_uniform(algo) else algo.impl is None:
        raise ValueError(f"this {name} is not built; call fit or build_with_dataset first")


def takes_tuples(algo: Any) -> bool:
    shape = algo.observation_shape if is_algorithm(algo) else None
    return shape is not None and isinstance(shape[0], tuple | list)


def _inputs(algo: Any, observations: Array, leading: int) -> Array:
    """Observations in the algorithm's own shape, which may differ from the log's only by being flat.

    The parts of a tuple stay joined, as `from_d3rlpy` joins them, until `_parts`.
    """
    expected, given = tuple(algo.observation_shape), observations.shape[leading:]
    if takes_tuples(algo):
        width = sum(map(math.prod, expected))
        if width != math.prod(given):
            raise ValueError(
                f"this {type(algo).__name__} takes tuples of shapes {expected}, {width} columns in all, but these "
                f"observations have shape {given}"
            )
        expected = (width,)
    elif expected != given and not (min(len(expected), len(given)) <= 1 and np.prod(expected) == math.prod(given)):
        stacked = math.prod(expected) % math.prod(given) == 0
        raise ValueError(
            f"this {type(algo).__name__} takes observations of shape {expected}, but these have shape {given}"
            + ". If it was trained on stacked frames, wrap it in FrameStackPolicy(policy, k), or give the evaluator "
            "frames=k" * stacked
        )
    return observations.reshape(*observations.shape[:leading], *expected).astype(np.float32)


def _parts(algo: Any, inputs: Any) -> Any:
    """An array or tensor from `_inputs`, as the algorithm takes it."""
    if not takes_tuples(algo):
        return inputs
    ends = np.cumsum([math.prod(shape) for shape in algo.observation_shape])
    return [
        inputs[..., end - math.prod(shape) : end].reshape(*inputs.shape[:-1], *shape)
        for end, shape in zip(ends, algo.observation_shape, strict=True)
    ]


def _scaled(algo: Any, inputs: Array) -> Any:
    """Observations from `_inputs`, as the algorithm's networks take them."""
    parts, scaler = _parts(algo, _tensor(algo, inputs)), algo.observation_scaler
    scaled = scaler.transform(parts) if scaler else parts
    each = scaled if takes_tuples(algo) else [scaled]
    if not all(part.sum().isfinite() or part.isfinite().all() for part in each):  # the sum is far quicker
        raise ValueError(f"the algorithm's {type(scaler).__name__} gives NaN or infinity; is a column constant?")
    return scaled


def _tensor(algo: Any, values: Array, scaler: Any = None) -> Any:
    import torch

    tensor = torch.tensor(values, dtype=torch.float32, device=algo.impl.device)
    return scaler.transform(tensor) if scaler else tensor


def _choose(logits: Any, stochastic: bool) -> Array:
    if not logits.isfinite().all():
        raise ValueError("the algorithm's network gives NaN or infinity; check its scalers for a constant column")
    return np.asarray((logits.double().softmax(-1) if stochastic else logits.argmax(-1)).cpu().numpy())


@dataclass(frozen=True)
class AlgorithmPolicy:
    """A d3rlpy Q-learning algorithm as a policy. An algorithm given on its own acts as `predict` does.

    Args:
        algo: A built algorithm. Continuous actions pass through its action scaler, and stop at the log's bounds.
        epsilon: The share of uniformly random actions, if they are discrete.
        stochastic: Use the probabilities of DiscreteSAC or DiscreteBC instead of their likeliest action.
    """

    algo: Any
    epsilon: float = 0.0
    stochastic: bool = False
    _doses: DoseSpace | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_algorithm(self.algo)
        checks.probability("epsilon", self.epsilon)
        if self.epsilon and _gives_doses(self.algo):
            raise ValueError("epsilon applies to discrete actions; for doses, write a function that adds the noise")
        if is_transformer(self.algo):
            raise ValueError("a Decision Transformer needs a target return: use TransformerPolicy(algo, target_return)")
        if self.stochastic and type(self.algo).__name__ not in ("DiscreteSAC", "DiscreteBC"):
            raise ValueError(f"stochastic=True needs DiscreteSAC or DiscreteBC, got {type(self.algo).__name__}")

    @property
    def _never_draws(self) -> bool:
        """A subclass may have a `predict` of its own."""
        algos = sys.modules["d3rlpy"].algos
        known = any(type(self.algo) is getattr(algos, name, None) for name in _GREEDY + _GREEDY_DOSES)
        return _is_uniform(self.algo) or (known and "predict" not in vars(self.algo))

    def __call__(self, observations: Array) -> Array:
        """The algorithm's actions `(m,)`, or its probabilities `(m, n_actions)`."""
        if _is_uniform(self.algo):  # its predict would draw from the global generator
            return np.full((len(observations), self.algo._action_size), 1 / self.algo._action_size)
        size = self.algo.action_size
        inputs = _inputs(self.algo, np.asarray(checks.unmasked("observations", observations)), 1)
        output = np.concatenate([self._act(inputs[i : i + _BATCH]) for i in range(0, len(inputs), _BATCH)])
        if self._doses and output.shape[1] == self._doses.size and np.isfinite(output).all():
            if self._doses.outside(output).any():
                warnings.warn(_CLIPPED, stacklevel=1)
            return self._doses.clipped(output)
        if not self.epsilon:
            return output
        probabilities = output if self.stochastic else one_hot(output, size)
        return np.asarray((1 - self.epsilon) * probabilities + self.epsilon / size)

    def _act(self, inputs: Array) -> Array:
        import torch

        scaled = _scaled(self.algo, inputs)
        if not self.stochastic:
            return np.asarray(self.algo.predict(_parts(self.algo, inputs)))
        modules = self.algo.impl.modules
        modules.set_eval()
        with torch.no_grad():
            network = modules.policy if hasattr(modules, "policy") else modules.imitator
            return _choose(network(scaled).logits, stochastic=True)


@dataclass(frozen=True)
class TransformerPolicy:
    """A `DiscreteDecisionTransformer` as a policy, conditioned as its stateful wrapper conditions it.

    Args:
        algo: A built transformer.
        target_return: The return that it is asked to reach.
        stochastic: Sample from its softmax, as the wrapper does by default, instead of acting greedily.
    """

    algo: Any
    target_return: float
    stochastic: bool = True
    _never_draws = True

    def __post_init__(self) -> None:
        _check_algorithm(self.algo)
        checks.number("target_return", self.target_return)
        if not is_transformer(self.algo):
            raise TypeError(f"algo must be a DiscreteDecisionTransformer, got {type(self.algo).__name__}")

    @property
    def reads(self) -> Reads:
        return Reads(window=None)

    def act(self, history: History) -> Array:
        """What the transformer chooses after these histories."""
        observations = _inputs(self.algo, history.observations, 2)
        m, length = observations.shape[:2]
        sequences = (
            observations,
            np.pad(history.actions, ((0, 0), (0, 1)))[..., None],
            (self.target_return - np.pad(history.rewards, ((0, 0), (1, 0))).cumsum(1))[..., None],
            np.tile(np.minimum(np.arange(length) + 1, self.algo.config.max_timestep), (m, 1)),
            np.ones((m, length)),
        )
        batch = max(1, _BATCH // self.algo.config.context_size)
        return np.concatenate(
            [self._forward(*(self._fit(part[i : i + batch]) for part in sequences)) for i in range(0, m, batch)]
        )

    def _fit(self, sequence: Array) -> Array:
        """Cut, or zero-pad on the left, to the transformer's context."""
        size = self.algo.config.context_size
        padding = [(0, 0), (max(0, size - sequence.shape[1]), 0)] + [(0, 0)] * (sequence.ndim - 2)
        return np.pad(sequence[:, -size:], padding)

    def _forward(self, observations: Array, actions: Array, to_go: Array, timesteps: Array, real: Array) -> Array:
        # d3rlpy's own predict takes one sequence at a time, which would cost seconds an epoch.
        import torch

        algo = self.algo
        algo.impl.modules.set_eval()
        with torch.no_grad():
            _, logits = algo.impl.modules.transformer(
                _scaled(algo, observations),
                _tensor(algo, actions),
                _tensor(algo, to_go, algo.reward_scaler),
                _tensor(algo, timesteps).long(),
                _tensor(algo, 1 - real),
            )
        return _choose(logits[:, -1], self.stochastic)
