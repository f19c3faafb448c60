"""One small net in every format, and ways to change and question it."""

import numpy as np

import petrijax as pj
from tests.support import DATA

FORMATS = ("toml", "pnpro", "net", "xml", "pnml", "andl", "sbml")


def text_of(extension, *changes):
    """The shop's file, with each (old, new) pair of texts replaced once."""
    text = (DATA / "shop" / f"shop.{extension}").read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    return text


def shop(extension, *changes, **params):
    return pj.loads(text_of(extension, *changes), **params)


def entry(net, transition):
    return net.to_dict()["transitions"][transition]


def state(net, *tokens):
    return net.compile().on_host().at(np.array(tokens or net.marking))


def rates(net, *tokens):
    """Each transition's firing rate in a marking, by default the initial one."""
    return state(net, *tokens).rates().tolist()
