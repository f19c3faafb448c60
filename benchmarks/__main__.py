"""Run the named benchmarks, or all of them."""

import importlib
import pkgutil
import subprocess
import sys

import jax

import benchmarks

modules = (module.name for module in pkgutil.iter_modules(benchmarks.__path__))
names = sys.argv[1:] or [name for name in modules if name != "harness" and name[0] != "_"]
if len(names) > 1:
    # A process each, so that none inherits another's compilations or memory.
    codes = [subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in names]
    sys.exit(any(codes))

jax.config.update("jax_enable_x64", True)
for table in importlib.import_module(f"benchmarks.{names[0]}").run():
    print(table, end="\n\n", flush=True)
