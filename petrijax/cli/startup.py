"""What a command does first: set JAX up, open the model and choose the engine."""

import os
from pathlib import Path
from typing import Any

import petrijax as pj
from petrijax.cli.options import EngineName, assignments, number

_CACHE_BYTES = 500 * 2**20

# The options that only one engine takes.
_SIM_OPTIONS = (
    "replicas",
    "horizon",
    "warmup",
    "precision",
    "budget",
    "controls",
    "max_events",
    "rare",
)
_OWNERS = dict.fromkeys(_SIM_OPTIONS, "sim") | {"max_states": "exact"}


def open_net(model: str, settings: list[str] | None, net_name: str | None) -> "pj.Net":
    """The net that MODEL names. A file goes before an example of the same name."""
    texts = assignments(settings, "--set")
    params = {name: number(text, f"--set {name}") for name, text in texts.items()}
    _configure_jax()
    looks_like_path = os.sep in model or "." in model or os.path.exists(model)
    if os.path.isfile(model) or (looks_like_path and model not in pj.example_names()):
        return pj.load(model, net_name, **params)
    return pj.example(model, **params)


def choose_engine(
    net: "pj.Net", engine: EngineName | None, seed: int, **options: Any
) -> tuple[str, dict[str, Any]]:
    """The engine's name and its keywords, from the options that were given."""
    given = {key: value for key, value in options.items() if value is not None}
    wants_sim = net.names.levels or any(_OWNERS[key] == "sim" for key in given)
    name = engine.value if engine else "sim" if wants_sim else "exact"
    if name != "sim":
        given.pop("replicas", None)  # like --seed, it is common to all engines
    for key in given:
        if _OWNERS[key] != name:
            flag = "--" + key.replace("_", "-")
            raise pj.ModelError(f"{flag} goes with --engine {_OWNERS[key]}, not with {name}")
    return name, (given | {"key": seed} if name == "sim" else given)


def _configure_jax() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir or not (folder := _cache_folder()):  # type: ignore[attr-defined]
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def _cache_folder() -> Path | None:
    """Where compiled code is kept between runs, if there is a place to write."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "petrijax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
