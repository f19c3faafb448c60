import gc
import os
import tempfile

from hypothesis import settings

QUICK_TO_COMPILE = [
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=1",
    "--xla_cpu_parallel_codegen_split_count=1",
]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_configure(config):
    """Set JAX up through the environment, which workers and notebooks inherit."""
    # Tests spend their time compiling, and their workers already fill the cores.
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_TO_COMPILE))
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
