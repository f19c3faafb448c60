"""The command line. It reaches JAX only through `pj`'s lazy names, so that `--help` is quick."""

from petrijax.cli.app import main

__all__ = ["main"]
