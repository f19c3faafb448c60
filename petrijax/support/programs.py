"""Compiled programs kept on disk by their function and arguments.

JAX's own cache is keyed by the lowered program, so a second run would still trace and lower it,
which takes as long as importing JAX.
"""

import contextlib
import hashlib
import io
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_BYTES = 200 * 2**20
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy")


class Programs:
    """The programs in a folder. Whatever cannot be read or written is compiled as usual."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.loaded: dict[Any, Any] = {}
        self.locks: dict[Any, threading.Lock] = {}
        # Tracing holds the GIL. Taken in turn, one program can compile while the next is traced.
        self.tracing = threading.RLock()

    def find(self, function: Any, static: tuple, dynamic: tuple, lower: Callable[[], Any]) -> Any:
        """The function compiled for such arguments. If it is new, `lower` gives its program."""
        leaves, tree = jax.tree.flatten(dynamic)
        types = [(each.shape, each.dtype, each.weak_type) for each in map(jax.typeof, leaves)]
        name = function.__module__, function.__qualname__
        key = name, static, tree, tuple(types), jax.config.read("jax_enable_x64")
        with self.locks.setdefault(key, threading.Lock()):
            if key not in self.loaded:
                self.loaded[key] = self._load(key, dynamic, lower)
        return self.loaded[key]

    def _load(self, key: Any, dynamic: tuple, lower: Callable[[], Any]) -> Any:
        # The experimental module may move, a key may hold a closure, and a program a callback.
        path = None
        with contextlib.suppress(Exception):
            from jax.experimental.serialize_executable import deserialize_and_load, serialize

            path = self.folder / hashlib.sha256(_canonical((self._setting, key))).hexdigest()
            saved = path.read_bytes()
            if hashlib.sha256(saved[32:]).digest() == saved[:32]:
                path.touch()
                jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1)))  # only lowering sets LAPACK up
                program, outline = pickle.loads(saved[32:])
                return deserialize_and_load(
                    program, *map(jax.tree.structure, [(dynamic, {}), outline])
                )
        with self.tracing:
            lowered = lower()
        compiled = lowered.compile()
        if path is not None:
            with contextlib.suppress(Exception):
                # The structure of an equinox module does not survive pickling, but the module does.
                program, _, outputs = serialize(compiled)
                self._write(
                    path, pickle.dumps((program, outputs.unflatten([0] * outputs.num_leaves)))
                )
        return compiled

    def _write(self, path: Path, data: bytes) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
            file.write(hashlib.sha256(data).digest() + data)
        os.replace(file.name, path)
        total = 0
        for each in sorted(self.folder.iterdir(), key=os.path.getmtime, reverse=True):
            total += each.stat().st_size
            if total > _MOST_BYTES:
                each.unlink()

    @cached_property
    def _setting(self) -> Any:
        """All else that a program depends on: our code, libraries, their options and the CPU."""
        files = Path(__file__).parents[1].rglob("*.py")
        changed = [(str(file), file.stat().st_mtime_ns, file.stat().st_size) for file in files]
        options = [each for each in os.environ.items() if each[0].startswith(("JAX", "XLA", "EQX"))]
        cpu = np.show_config(mode="dicts")["SIMD Extensions"]
        return sys.version, [*map(version, _LIBRARIES)], sorted(changed), sorted(options), cpu


def _canonical(value: Any) -> bytes:
    """A pickle that does not depend on which equal objects are the same one."""
    pickler = pickle.Pickler(file := io.BytesIO())
    pickler.fast = True
    pickler.dump(value)
    return file.getvalue()
