import gc
import os
import subprocess
import sys
import tempfile
from importlib.metadata import version

import pytest
from hypothesis import settings

QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def accepted_flags(config):
    """XLA aborts on an unknown flag and reads its flags only once, so a child tries them."""
    script = (
        "from petrijax.support.compiling import accepts\n"
        f"options = {list(QUICK_TO_COMPILE.items())}\n"
        "print(*(f'--{k}={v}'.lower() for k, v in options if accepts(k, v)))"
    )
    cache, key = getattr(config, "cache", None), f"xla-flags/{version('jaxlib')}"
    tried, flags = cache.get(key, ("", "")) if cache else ("", "")
    if tried != script:
        command = [sys.executable, "-c", script]
        flags = subprocess.check_output(command, cwd=config.rootpath, text=True).strip()
        if cache:
            cache.set(key, (script, flags))
    return flags


@pytest.hookimpl(trylast=True)  # after pytest has opened its cache
def pytest_configure(config):
    """Set JAX up through the environment, which workers and notebooks inherit."""
    # Tests spend their time compiling, and their workers already fill the cores.
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = accepted_flags(config)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
        os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**31)  # which also turns its lock on
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"

    import jax  # only now, as it reads the environment

    jax.config.update("jax_enable_x64", True)
