"""The one kind of figure that is drawn."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure


class Picture(Figure):
    """A figure that needs no pyplot, and shows itself in a notebook all the same."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with warnings.catch_warnings():  # a letter that no installed font has is drawn as a box, which says enough
            warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        return buffer.getvalue()
