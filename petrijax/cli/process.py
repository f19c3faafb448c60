"""Settings for a process that runs one command and ends, as against a program that calls `main`."""

import atexit
import gc

is_own = False


def take_over() -> None:
    """Spare the garbage collector, which would take a quarter of a short command's time.

    Importing and tracing make millions of objects that last, and it would go over them again and
    again, and once more at the exit.
    """
    global is_own
    is_own = True
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
