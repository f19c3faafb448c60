"""The folder in which JAX keeps compiled code between runs, and its repair.

JAX writes an entry in place, as NAME-HASH-cache and then NAME-HASH-atime, and never replaces one.
So what a kill or a full disk has cut short would be reported in every later run.
"""

import contextlib
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import platformdirs

from petrijax.support.compiling import keep_programs

_MOST_BYTES = 500 * 2**20
_LEAST_SECONDS = 0.02  # of compiling; anything quicker is hardly worth a file
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def keep_compiled_code(is_own_process: bool = False) -> None:
    """Turn JAX's cache on, in a folder of ours unless the user has named one."""
    if named := jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined, unused-ignore]
        folder: Path | None = Path(named)
        _repair_on_warning(Path(named), is_ours=False)
    elif folder := _own_folder():
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
        _repair_on_warning(folder, is_ours=True)
    if folder and is_own_process and jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined, unused-ignore]
        keep_programs(folder / "programs")


def _own_folder() -> Path | None:
    """The platform's place for our cache, if it can be written to."""
    try:
        if base := os.environ.get("XDG_CACHE_HOME"):  # which platformdirs ignores on Windows
            folder = Path(base, "petrijax").absolute()
        else:
            folder = platformdirs.user_cache_path("petrijax", appauthor=False)
        if not folder.is_absolute():  # a user with no home gets a literal "~"
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _repair_on_warning(folder: Path, *, is_ours: bool) -> None:
    """Remove the entries that JAX warns about, in silence: it compiles and stores them again."""
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        complaint = _COMPLAINT.match(str(message))
        if complaint and complaint[1] == "reading":
            # The warning gives no hash, so the sound entries of that name go too.
            _remove(folder, lambda key: key.rpartition("-")[0] == complaint[2])
        elif complaint and is_ours:
            # An entry with no time of access is unfinished, and makes every later write fail.
            _remove(folder, lambda key: not (folder / f"{key}-atime").exists())
        else:
            show(message, *args, **kwargs)

    warnings.filterwarnings("always", _COMPLAINT.pattern)
    warnings.showwarning = repair_or_show


def _remove(folder: Path, is_damaged: Callable[[str], bool]) -> None:
    for entry in folder.glob("*-cache"):
        key = entry.name.removesuffix("-cache")
        with contextlib.suppress(OSError):  # another run may be at the same work
            if is_damaged(key):
                entry.unlink()
                (folder / f"{key}-atime").unlink()
