"""CodedCells of which only an interval is seen: their chance, and Gaussian stand-ins for them in a Kalman update."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_TAIL = 4.0  # standard deviations, beyond which a miss counts by its logarithm and so stays finite
_NARROWEST = 0.01
_WIDEST = 3.0  # an interval's width, beyond which it says no less about the score


class Sites(NamedTuple):
    """Factors `exp(pull * s - precision * s**2 / 2)` in each cell's signal `s`."""

    precision: Tensor
    pull: Tensor


class Intervals(NamedTuple):
    """A signal plus normal noise of some `variance` fell between `low` and `high`, where it was `seen`."""

    low: Tensor
    high: Tensor
    variance: Tensor
    seen: Tensor

    def _standardised(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The ends, mirrored to the lower side where the normal's tail is accurate; that sign; and their chance."""
        sign = torch.where(self.low + self.high > 2 * mean, -1.0, 1.0)
        one, other = sign * (self.low - mean) / sd, sign * (self.high - mean) / sd
        high = torch.maximum(one, other)
        miss = (-_TAIL - high).clamp(min=0)
        shift = miss - miss.log1p() / 2
        high = (high + shift).clamp(max=3 * _TAIL)
        low = torch.minimum((torch.minimum(one, other) + shift).clamp(min=-3 * _TAIL), high - _NARROWEST)
        return low, high, sign, (torch.erfc(-high / math.sqrt(2)) - torch.erfc(-low / math.sqrt(2))) / 2

    def log_chance(self, signal: Tensor) -> Tensor:
        return (self._standardised(signal, self.variance.sqrt())[3].log() * self.seen).sum(-1)

    def rough_sites(self) -> Sites:
        """As if each were a measurement in the middle of its interval, or just inside one that is open."""
        width = (self.high - self.low).clamp(max=_WIDEST)
        middle = torch.where(self.low + self.high > 0, self.low + width / 2, self.high - width / 2)
        precision = self.seen / (self.variance + width**2 / 12)
        return Sites(precision, precision * middle)

    def sites(self, mean: Tensor, variance: Tensor) -> tuple[Sites, Tensor]:
        """A step of expectation propagation (Minka, 2001), from what all else says of each signal.

        Returns:
            The sites that give each signal its true mean and variance, and the logarithm of their missing constant.
        """
        total = variance + self.variance
        low, high, sign, chance = self._standardised(mean, total.sqrt())
        at_low, at_high = ((-0.5 * end**2).exp() / (math.sqrt(2 * math.pi) * chance) for end in (low, high))
        slope = sign * (at_low - at_high) / total.sqrt() * self.seen
        bend = ((at_low - at_high) ** 2 - low * at_low + high * at_high).clamp(0, 0.999) / total * self.seen
        left = 1 - bend * variance
        precision, pull = bend / left, (slope + bend * mean) / left
        own = 0.5 * (left.log() + left * (2 * pull * mean + pull**2 * variance - precision * mean**2))
        return Sites(precision, pull), (chance.log() * self.seen - own).sum(-1)
