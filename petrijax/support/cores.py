"""NumPy and SciPy on the host's cores: a second thread of our own, and none of BLAS's."""

import contextlib
import contextvars
import ctypes
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Answer = TypeVar("Answer")


def on_two_cores(work: Callable[[Any], Answer], items: Sequence[Any]) -> list[Answer]:
    """The work done on each item. It gains where it spends its time in calls that free the GIL.

    A second thread takes items from the end, and the caller from the start. So the caller never
    waits for a thread that has not begun, as on a busy machine.
    """
    if len(items) == 1:
        return [work(items[0])]
    # The context holds NumPy's treatment of floating-point errors.
    thread = _second_thread(os.getpid())
    offers = [thread.submit(contextvars.copy_context().run, work, item) for item in items[:0:-1]]
    try:
        answers = [work(item) for item in items[:1]]
        for item, offer in zip(items[1:], reversed(offers), strict=True):
            answers.append(work(item) if offer.cancel() else offer.result())
        return answers
    finally:
        for offer in offers:
            offer.cancel()


@cache
def _second_thread(process: int) -> ThreadPoolExecutor:
    """Each process has its own, as a fork copies no threads."""
    return ThreadPoolExecutor(1, "petrijax")


class _BlasThreads:
    """OpenBLAS's count of threads is the process's, so the last user to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.counts: list[int] = []

    @contextlib.contextmanager
    def only_one(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.counts = [get() for get, _ in _openblas()]
                for _, set_ in _openblas():
                    set_(1)
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    for (_, set_), count in zip(_openblas(), self.counts, strict=True):
                        set_(count)


# NumPy and SciPy each bring an OpenBLAS whose threads spin while they wait. They take the cores
# from each other and from our own thread, and on a busy machine each small call waits its turn.
one_blas_thread = _BlasThreads().only_one


@cache
def _openblas() -> list[tuple[Any, Any]]:
    """The functions that get and set the threads of each OpenBLAS. Another BLAS is left alone.

    threadpoolctl would first go through every loaded library, while a small chain waits.
    """
    found = []
    for module in "numpy.linalg._umath_linalg", "scipy.linalg._fblas":
        for name in "scipy_openblas_{}64_", "scipy_openblas_{}", "openblas_{}":
            with contextlib.suppress(ImportError, OSError, AttributeError):
                library = ctypes.CDLL(importlib.import_module(module).__file__)
                get, set_ = (name.format(f"{verb}_num_threads") for verb in ("get", "set"))
                found.append((getattr(library, get), getattr(library, set_)))
    return found
