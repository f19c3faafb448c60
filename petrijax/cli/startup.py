"""What a command does first: set JAX up, open the model and choose the engine."""

import os
from typing import Any

import petrijax as pj
from petrijax.cli import process
from petrijax.cli.options import EngineName, assignments, number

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
    "method",
    "tolerance",
)
_OWNERS = dict.fromkeys(_SIM_OPTIONS, "sim") | {"max_states": "exact"}


def open_net(
    model: str, settings: list[str] | None, net_name: str | None, mass_action: bool = False
) -> "pj.Net":
    """The net that MODEL names. A file goes before an example of the same name."""
    params = _values(settings)
    _configure_jax()
    looks_like_path = os.sep in model or "." in model or os.path.exists(model)
    if os.path.isfile(model) or (looks_like_path and model not in pj.example_names()):
        keywords: dict[str, Any] = {"mass_action": mass_action, **params}
        return pj.load(model, net_name, **keywords)
    if mass_action:
        raise pj.ModelError("--mass-action is for GreatSPN's files, not for an example")
    return pj.example(model, **params)


def open_model(
    model: str, settings: list[str] | None, net_name: str | None, mass_action: bool = False
) -> Any:
    """The net that MODEL names, or a saved fit. A calibration stands for its fitted net."""
    if not _is_saved_fit(model):
        return open_net(model, settings, net_name, mass_action)
    if mass_action:
        raise pj.ModelError("--mass-action is for GreatSPN's files, not for a saved fit")
    params = _values(settings)
    _configure_jax()
    fit = pj.fit.load(model)
    return (fit.net if isinstance(fit, pj.fit.Calibration) else fit).with_params(**params)


def net_of(model: Any) -> "pj.Net":
    return model if isinstance(model, pj.Net) else model.net


def _values(settings: list[str] | None) -> dict[str, float]:
    texts = assignments(settings, "--set")
    return {name: number(text, f"--set {name}") for name, text in texts.items()}


def _is_saved_fit(model: str) -> bool:
    """By its name, so that a damaged one is called that; or else by being JSON."""
    if not os.path.isfile(model) or not os.access(model, os.R_OK):
        return False
    with open(model, "rb") as file:
        start = file.read(256).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    return start.startswith(b"{") or model.lower().endswith(".fit")


def choose_engine(
    net: Any,
    engine: EngineName | None,
    seed: int,
    *,
    over_time: bool = False,
    is_stochastic: bool = False,
    **options: Any,
) -> tuple[str, dict[str, Any]]:
    """The engine's name and its keywords, from the options that were given.

    A question that `is_stochastic` has no answer in the continuous net.
    """
    given = {key: value for key, value in options.items() if value is not None}
    if not isinstance(net, pj.Net):
        for key in [*["engine"] * (engine not in (None, "fluid")), *given]:
            flag = "--" + key.replace("_", "-")
            raise pj.ModelError(f"a saved fit answers by its own ODE, so it takes no {flag}")
        return "fluid", {}
    wants_sim = bool(net.names.levels) or any(_OWNERS[key] == "sim" for key in given)
    # The exact engine has only the long run of a net with delays.
    wants_sim |= over_time and bool(net.wiring.delayed)
    name = engine.value if engine else "sim" if wants_sim else "exact"
    if not (engine or given or is_stochastic) and _is_rate_equation(net):
        name = "fluid"
    if name != "sim":
        given.pop("replicas", None)  # like --seed, it is common to all engines
    for key in given:
        if _OWNERS[key] != name:
            flag = "--" + key.replace("_", "-")
            raise pj.ModelError(f"{flag} goes with --engine {_OWNERS[key]}, not with {name}")
    return name, (given | {"key": seed} if name == "sim" else given)


def _is_rate_equation(net: "pj.Net") -> bool:
    """Whether a kinetic net has more than whole molecules and one-way reactions among them."""
    wiring = net.wiring
    has_more = wiring.fractions or wiring.flows or wiring.measures or wiring.readers_of_time
    return wiring.is_kinetic and bool(has_more or any(r.kind == "net_rate" for r in wiring.rules))


def _configure_jax() -> None:
    import jax  # only now, so that `--help` and a wrong option need not wait for it

    from petrijax.cli import cache

    jax.config.update("jax_enable_x64", True)
    cache.keep_compiled_code(process.is_own)
