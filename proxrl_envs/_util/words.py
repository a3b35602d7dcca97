"""Users' names, as they are compared."""

import unicodedata
from functools import lru_cache

MISSING = " (missing)"  # ends the name of the column that marks another's gaps


def folded(name: object) -> str:
    """A name without its letter case, padding or invisible marks."""
    return _folded(str(name))


@lru_cache(maxsize=8192)  # each of many options is compared with each of many columns
def _folded(name: str) -> str:
    text = unicodedata.normalize("NFKC", name)
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").casefold().split())
