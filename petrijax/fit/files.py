"""Saved fits: JSON with a format version and a checksum. Reading one runs no code of its own."""

import dataclasses
import hashlib
import json
import os
from typing import Any

import jax
import numpy as np

from petrijax.errors import ModelError, is_traced, located
from petrijax.fit.constant.adaptation import AdaptiveFit
from petrijax.fit.constant.closed_form import ClosedFormFit
from petrijax.fit.constant.homothety import HomothetyFit
from petrijax.fit.constant.result import Fit
from petrijax.fit.constant.search import DescentFit
from petrijax.fit.data.calibration import Calibration
from petrijax.fit.data.observations import Observations
from petrijax.fit.learned.flows import LearnedFit
from petrijax.fit.learned.law import FlowLaw, Perceptron, Scales
from petrijax.fit.learned.ranges import Range
from petrijax.fluid import FluidResult
from petrijax.model import Names, Net
from petrijax.results import Gap, Passage, Quantities, Result
from petrijax.support.textfiles import FilePath, read_text

FORMAT, VERSION = "petrijax fit", 1

# The names of these classes and of their fields are part of the format.
_FITS = Fit, DescentFit, ClosedFormFit, AdaptiveFit, HomothetyFit, LearnedFit, Calibration
_PARTS = FlowLaw, Perceptron, Scales, Range, Observations, Names, Quantities, Result, FluidResult
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (*_FITS, *_PARTS, Passage, Gap)}


def dumps(fit: Any) -> str:
    if not isinstance(fit, _FITS):
        raise ModelError(f"expected a net or a fit to save, got {type(fit).__name__}")
    if is_traced(fit):
        raise ModelError("a fit cannot be saved while its values are traced")
    content = _encoded(fit)
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "fit": content}
    return json.dumps(document) + "\n"


def load(path: FilePath) -> Any:
    """The fit that `pj.save` wrote to a file.

    Args:
        path: the file. One that is damaged, or from a newer release, raises `ModelError`.

    Returns:
        The fit, of the kind that was saved, with its net.

    Example:
        >>> net = pj.example("workshop", k=5)
        >>> pj.save(pj.fit.closed_form(net, pj.exact.steady(net)), "workshop.fit")
        >>> round(float(pj.fit.load("workshop.fit").steady()["T5"]), 4)
        1.5418
    """
    with located(os.fspath(path)):
        content = _content(read_text(path))
        try:
            fit = _decoded(content)
            if isinstance(fit, _FITS):
                return fit
        except (KeyError, TypeError, ValueError, AttributeError):
            pass
        raise ModelError("this fit file is damaged: its parts are not those of a fit")


def _content(text: str) -> Any:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        if f'"{FORMAT}"' in text[:200]:
            raise ModelError("this fit file is damaged or cut short; fit the net and save it again")
        raise ModelError(
            "this is not a saved fit, or it is damaged; pj.save(fit, path) writes those, and "
            "pj.load opens model files"
        )
    version = document.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise ModelError(
            f"this fit has format version {version}, from a newer petrijax; this release reads "
            f"up to version {VERSION}, so upgrade it"
        )
    if version != VERSION or document.get("sha256") != _checksum(document.get("fit")):
        raise ModelError(
            "this fit file is damaged or was edited: its version or checksum is wrong; fit the net "
            "and save it again"
        )
    return document["fit"]


def _checksum(content: Any) -> str:
    """Of the values in their order, so that other spacing or line ends leave it as it is."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _encoded(value: Any) -> Any:
    """Plain data, in which every object says its `type`."""
    if isinstance(value, Net):
        return _encoded_net(value)
    # An engine's own result is kept as the plain one from which it derives.
    for kind in type(value).__mro__:
        if _RECORDS.get(kind.__name__) is kind:
            names = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)]
            fields = {name: _encoded(getattr(value, name)) for name in names}
            return {"type": kind.__name__, "fields": fields}
    if isinstance(value, np.ndarray | jax.Array):
        numbers = np.asarray(value, float).ravel().tolist()
        return {"type": "array", "shape": list(value.shape), "items": list(map(_encoded, numbers))}
    if isinstance(value, dict):
        return {"type": "dict", "items": {name: _encoded(each) for name, each in value.items()}}
    if isinstance(value, tuple | list):
        return {"type": type(value).__name__, "items": list(map(_encoded, value))}
    if isinstance(value, float | np.floating) and not np.isfinite(value):
        return {"type": "float", "text": str(float(value))}  # which JSON has no number for
    return value.item() if isinstance(value, np.generic) else value


def _encoded_net(net: Net) -> dict[str, Any]:
    """A model file would fold the factor on a hazard into it, and so change what a speed means."""
    rates = np.asarray(net.compile().rates).tolist()
    rules = zip(net.transitions, net.wiring.rules, rates, strict=True)
    factors = {name: rate for name, rule, rate in rules if rule.law and rate != 1}
    tables = net.with_rates(dict.fromkeys(factors, 1)).to_dict()
    return {"type": "Net", "tables": tables, "factors": factors}


def _decoded(data: Any) -> Any:
    match data:
        case {"type": "Net"}:
            return Net(**data["tables"]).with_rates(data["factors"])
        case {"type": "array"}:
            return np.array(list(map(_decoded, data["items"])), float).reshape(data["shape"])
        case {"type": "dict"}:
            return {name: _decoded(each) for name, each in data["items"].items()}
        case {"type": "tuple" | "list" as kind}:
            return (tuple if kind == "tuple" else list)(map(_decoded, data["items"]))
        case {"type": "float"}:
            return float(data["text"])
        case dict():
            return _RECORDS[data["type"]](**{k: _decoded(v) for k, v in data["fields"].items()})
    return data
