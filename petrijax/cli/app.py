"""The list of commands, and how their failures become messages and exit codes."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer

import petrijax as pj
from petrijax.cli import calibration, fitting, models, process, questions, studies
from petrijax.support.extras import MissingExtraError

UNANSWERABLE, WRONG_INPUT = 1, 2


def _naming_the_model(command: Callable[..., None]) -> Callable[..., None]:
    """The readers name the file in their errors; this does so for those that an engine finds."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            command(**options)
        except ValueError as error:
            from petrijax.errors import LawError  # only on failure, since it loads JAX

            if isinstance(error, LawError):
                raise LawError(f"{options['model']}: {error}") from None
            raise

    return run


app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)
for command in (
    fitting.fit,
    questions.steady,
    questions.transient,
    questions.accumulated,
    questions.reliability,
    questions.passage,
    studies.sweep,
    calibration.calibrate,
    models.info,
    models.draw,
    models.convert,
    models.examples,
):
    app.command()(_naming_the_model(command))


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"petrijax {pj.__version__}")
        raise typer.Exit


@app.callback()
def _petrijax(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Stochastic and fluid Petri nets. MODEL is a file or an example's name."""


def main(args: list[str] | None = None) -> None:
    """Run a command and exit: with 2 for a wrong model or option, with 1 for no answer."""
    if args is None:
        process.take_over()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            typer.main.get_command(app).main(args, prog_name="petrijax")
    except MissingExtraError as error:
        _fail(error, WRONG_INPUT)
    except MemoryError:
        _fail("out of memory; try a smaller net, fewer replicas or another engine", UNANSWERABLE)
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        # Not in `except` clauses, which would load JAX on the way out of `--help`.
        if not isinstance(error, pj.ModelError | pj.AnalysisError):
            raise
        _fail(error, WRONG_INPUT if isinstance(error, pj.ModelError) else UNANSWERABLE)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: object, code: int) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(code)
