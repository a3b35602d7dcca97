"""The choices that a fit makes from the log, kept so that a result can show them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Decision:
    """One choice that was made from the log.

    Attributes:
        name: What was measured.
        statistic: Its value in this log.
        threshold: The value above which the choice changes.
        chosen: What was done.
    """

    name: str
    statistic: float
    threshold: float
    chosen: str

    def __str__(self) -> str:
        side = "above" if self.statistic > self.threshold else "not above"
        return f"{self.name}: {self.statistic:.4g}, {side} {self.threshold:.4g}, so {self.chosen}"


class Record(list[Decision]):
    """The decisions of one fit, in the order in which they were made."""

    def exceeds(self, name: str, statistic: float, threshold: float, then: str, otherwise: str) -> bool:
        """Whether the statistic is above the threshold. The answer is recorded, with what it leads to."""
        self.append(Decision(name, float(statistic), float(threshold), then if statistic > threshold else otherwise))
        return bool(statistic > threshold)
