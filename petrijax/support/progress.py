"""Progress on long work: on standard error, only on a terminal, and gone when the work ends."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

_QUIET_SECONDS = 0.5  # shorter work shows nothing, so that loops of quick calls do not flicker
_display_in_use = threading.Lock()


@contextlib.contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Show `label` while the block runs. Yields `report(done=None, note="")`, safe in any thread.

    Only the outermost block is shown.
    """
    if not (sys.stderr and sys.stderr.isatty() and _display_in_use.acquire(blocking=False)):
        yield lambda done=None, note="": None
        return
    display = Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = display.add_task(label, total=total)
    delay = threading.Timer(_QUIET_SECONDS, display.start)
    delay.start()
    try:
        yield lambda done=None, note="": display.update(
            task, completed=done, description=f"{label}: {note}" if note else label
        )
    finally:
        delay.cancel()
        delay.join()
        display.stop()
        _display_in_use.release()
