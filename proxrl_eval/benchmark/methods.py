"""The forms that a method and its answer may take."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from proxrl_envs import Trajectories
from proxrl_envs._util import checks
from proxrl_eval._util.imports import import_object
from proxrl_eval.benchmark.catalogue import make_estimator
from proxrl_eval.estimators.base import check_instance
from proxrl_eval.results.estimate import normal_quantile

Methods = Sequence[Any] | Mapping[str, Any]  # estimators, functions `method(data, policy)`, or the names of either


@dataclass(frozen=True)
class _PlainMethod:
    """A function `method(data, policy)` as an estimator. One that has an argument `gamma` is told the discount."""

    function: Callable[..., Any]
    gamma: float = 1.0

    def fit(self, data: Trajectories) -> Any:
        told = {"gamma": self.gamma} if "gamma" in inspect.signature(self.function).parameters else {}
        if self.gamma != 1 and not told:
            raise TypeError(f"this task discounts by {self.gamma}, and the function has no gamma argument to set")
        return SimpleNamespace(estimate=partial(self.function, data, **told))


def _is_function(method: Any) -> bool:
    return callable(method) and not isinstance(method, type) and not hasattr(method, "fit")


def _estimator(method: Any) -> Any:
    if isinstance(method, str):
        found = import_object(method) if ":" in method else None
        arguments = inspect.signature(found).parameters.values() if found and _is_function(found) else ()
        # A function that needs no argument is one that makes an estimator.
        needs = any(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in arguments)
        method = found if needs else make_estimator(method)
    check_instance(method := _PlainMethod(method) if _is_function(method) else method)
    return method


def named(methods: Methods) -> dict[str, Any]:
    """Each as an estimator, by the name that its rows bear."""
    if not isinstance(methods, Mapping):
        names = [
            each.rpartition(":")[2] if isinstance(each, str) else getattr(each, "__name__", type(each).__name__)
            for each in methods
        ]
        if len(set(names)) < len(names):
            raise ValueError(f"two estimators share a name, among {', '.join(names)}; give a mapping of names instead")
        methods = dict(zip(names, methods, strict=True))
    return {name: _estimator(each) for name, each in methods.items()}


def answer(fitted: Any, policy: Any) -> tuple[list[float | None], str]:
    """The value, its standard error and the ends of its 95% interval, where there are any; and the warnings' codes."""
    if not hasattr(fitted, "estimate"):
        raise TypeError(f"fit must return an object with an estimate method, such as self; got {fitted!r}")
    result, codes = fitted.estimate(policy), ""
    if hasattr(result, "interval"):
        found = [float(number) for number in (result.value, result.stderr, *result.interval(0.95))]
        codes = " ".join(warning.code for warning in result.warnings)
    elif isinstance(result, tuple | list) and len(result) == 2:
        value, stderr = _number(result[0]), checks.number("the standard error", _number(result[1]), 0)
        found = [value, stderr, *(value + sign * normal_quantile(0.95) * stderr for sign in (-1, 1))]
    else:
        found = [_number(result)]
    if not all(map(math.isfinite, found)):
        raise ValueError("the estimate is not finite")
    return [*found, *[None] * (4 - len(found))], codes


def _number(given: Any) -> float:
    value = given.item() if np.shape(given) == () and hasattr(given, "item") else given  # of NumPy or torch
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        kind = type(given).__name__
        raise TypeError(f"a method must return a number, a pair (value, standard error) or an Estimate; got {kind}")
    return float(value)
