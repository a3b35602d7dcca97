"""What a log shows before any policy is judged: balance, overlap, late columns, and the proxies."""

from proxrl_eval.screening.result import Screening, screen

__all__ = ["Screening", "screen"]
