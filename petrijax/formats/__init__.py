"""Model files, with one module for each format."""

from petrijax.formats.files import load, loads, save

__all__ = ["load", "loads", "save"]
