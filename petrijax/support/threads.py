"""Compiled calls on every core."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from petrijax.support.progress import progress

Answer = TypeVar("Answer")


def in_threads(work: Callable[[Any], Answer], items: Sequence[Any], label: str) -> Iterator[Answer]:
    """The work done on each item, in order. An XLA call keeps to one core, so each has a thread.

    The work must wait for its result. `label` is shown as progress.
    """
    has_x64, device = jax.config.read("jax_enable_x64"), jax.config.jax_default_device  # type: ignore[attr-defined, unused-ignore]

    def in_thread(item: Any) -> Answer:
        # JAX keeps these settings for each thread, so a worker must take the caller's.
        with jax.enable_x64(has_x64), jax.default_device(device):
            return work(item)

    count = workers()
    threads = ThreadPoolExecutor(count)
    try:
        with progress(label, total=len(items)) as report:
            pending: deque[Future[Answer]] = deque()
            for done in range(len(items)):
                # Only a few run ahead, so that results do not pile up.
                due = items[done + len(pending) : done + 2 * count]
                pending.extend(threads.submit(in_thread, item) for item in due)
                yield pending.popleft().result()
                report(done + 1)
    finally:
        threads.shutdown(cancel_futures=True)


def workers() -> int:
    return core_count() if jax.default_backend() == "cpu" else 1


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
