import os
import subprocess
import sys

from petrijax.cli import cache
from tests.support import ROOT

# Each cause of damage is followed by a run's worth of compiling, which prints what is then stored.
DAMAGE = """
import os, pathlib, jax
from petrijax.cli import cache

cache.keep_compiled_code()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
folder = pathlib.Path(os.environ["XDG_CACHE_HOME"], "petrijax")

def run():
    jax.clear_caches()
    assert jax.jit(abs)(-1) == 1
    print({entry.name: entry.stat().st_size > 100 for entry in folder.glob("jit_abs-*-cache")})

run()
(entry,) = folder.glob("jit_abs-*-cache")
for size in (50, 0):
    os.truncate(entry, size)
    run()
for file in folder.glob("jit_abs-*"):
    file.unlink()
(folder / "jit_killed-0-cache").touch()
jax.jit(round)(1)
run()
"""


def test_entries_cut_short_are_replaced_in_silence(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-c", DAMAGE]
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    first, *later = run.stdout.splitlines()
    assert run.stderr == ""
    assert "True" in first
    assert later == [first] * 3


def test_the_folder_is_the_platforms_or_none(tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache._own_folder().is_relative_to(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache._own_folder() is None
