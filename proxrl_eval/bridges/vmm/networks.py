"""The paper's bilinear network. This module imports torch, and is itself imported only on use."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn.functional import gelu

from proxrl_envs._util.arrays import Array
from proxrl_eval.bridges.vmm.hypotheses import Quadratic

_ACTION_WIDTH, _WIDTH = 10, 50


@dataclass(frozen=True, eq=False)
class Networks:
    """The last `action_columns` columns of `points` encode the action."""

    points: Array
    action_columns: int
    iterations: int
    seed: int

    def minimise(self, objective: Quadratic) -> Array:
        points = torch.tensor(self.points, dtype=torch.float32)
        seen = points[torch.tensor(objective.inputs)]
        matrix, target, penalty = (torch.tensor(array, dtype=torch.float32) for array in objective[1:4])
        layers = self._initial_layers()
        weights = [tensor for layer in layers for tensor in layer]
        optimiser: Any = torch.optim.LBFGS(weights, max_iter=self.iterations, line_search_fn="strong_wolfe")
        scale = float(target @ target) or 1.0
        lowest, best = np.inf, layers

        def loss() -> Any:
            nonlocal lowest, best
            optimiser.zero_grad()
            values = self._forward(layers, seen)
            size = penalty @ values.square()
            misfit = (matrix @ values - target).square().sum()
            total: Any = (misfit + (size.sqrt() if objective.rooted else size)) / scale
            if not total.isfinite():
                raise FloatingPointError
            if total.item() < lowest:
                lowest, best = total.item(), [(w.detach().clone(), b.detach().clone()) for w, b in layers]
            total.backward()
            return total

        # On a flat stretch the line search can leap beyond float32's range; the best point before it stands.
        with suppress(FloatingPointError):
            optimiser.step(loss)
        with torch.no_grad():
            return np.asarray(self._forward(best, points).numpy(), np.float64)

    def _initial_layers(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        # torch.nn layers would draw from the global generator, and so change a training run.
        generator = torch.Generator().manual_seed(self.seed)

        def uniform(fan_in: int, *shape: int) -> Any:
            return ((2 * torch.rand(shape, generator=generator) - 1) / max(fan_in, 1) ** 0.5).requires_grad_()

        sizes = [(self.action_columns, _ACTION_WIDTH), (self.points.shape[1] - self.action_columns, _WIDTH)]
        sizes += [(_ACTION_WIDTH * _WIDTH, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, 1)]
        return [(uniform(rows, rows, columns), uniform(rows, columns)) for rows, columns in sizes]

    def _forward(self, layers: list[tuple[torch.Tensor, torch.Tensor]], points: torch.Tensor) -> torch.Tensor:
        def apply(layer: int, inputs: torch.Tensor) -> torch.Tensor:
            return torch.addmm(layers[layer][1], inputs, layers[layer][0])

        action = gelu(apply(0, points[:, -self.action_columns :]))
        state = gelu(apply(1, points[:, : -self.action_columns]))
        bilinear = gelu(apply(2, (action[:, :, None] * state[:, None, :]).flatten(1)))
        return apply(4, gelu(apply(3, bilinear))).flatten()
