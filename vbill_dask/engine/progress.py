"""A one-line progress bar, for terminals and notebooks."""

import html
import sys
import time
from typing import Any

_WIDTH = 24
_INTERVAL = 0.1  # seconds between redraws


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


class Progress:
    def __init__(self, wanted: bool | None) -> None:
        self._notebook = _in_notebook()
        watched = self._notebook or (sys.stderr is not None and sys.stderr.isatty())
        self.visible = watched if wanted is None else bool(wanted)
        self._handle: Any = None
        self._drawn, self._stage, self._length = 0.0, "", 0

    def show(self, stage: str, fraction: float | None = None, detail: str = "") -> None:
        if not self.visible or (stage == self._stage and time.monotonic() - self._drawn < _INTERVAL):
            return
        self._stage, self._drawn = stage, time.monotonic()
        if self._notebook:
            value = "" if fraction is None else f' value="{fraction:.3f}"'
            self._display(f"<progress{value}></progress> {html.escape(f'{stage} {detail}')}")
            return
        bar = "" if fraction is None else f" [{'#' * round(_WIDTH * fraction):{_WIDTH}}] {fraction:4.0%}"
        self._write(f"{stage}{bar} {detail}")

    def iterating(self, iteration: int, move: float) -> None:
        self.show("Iterating", detail=f"{iteration}: the last step was {move:.2g} sd")

    def close(self) -> None:
        if self._handle is not None:
            self._display("")
        elif self._length:
            self._write("")
            sys.stderr.write("\r")

    def _write(self, line: str) -> None:
        sys.stderr.write("\r" + line.ljust(self._length))
        sys.stderr.flush()
        self._length = len(line)

    def _display(self, markup: str) -> None:
        from IPython.display import display

        bundle = {"text/html": markup, "text/plain": ""}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)
