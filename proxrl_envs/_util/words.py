"""Users' names, as they are compared."""

import unicodedata
from functools import lru_cache

BINNED_PROPOSALS = (
    "The proposed doses were put into bins, so a change within a bin counts for nothing. To value the doses "
    "themselves, read the log with --continuous."
)
MISSING = " (missing)"  # ends the name of the column that marks another's gaps


def folded(name: object) -> str:
    """A name without its letter case, padding or invisible marks."""
    return _folded(str(name))


@lru_cache(maxsize=8192)  # each of many options is compared with each of many columns
def _folded(name: str) -> str:
    text = unicodedata.normalize("NFKC", name)
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").casefold().split())
