"""The `torchstar` command."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from torchstar.cli import channels, studies, surfaces, sweep, train
from torchstar.cli.groups import GroupedCommand
from torchstar.cli.output import plain, tell
from torchstar.errors import InputError
from torchstar.limits import out_of_memory
from torchstar.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (surfaces.solve, surfaces.evaluate, studies.compare, sweep.sweep):
    app.command(cls=GroupedCommand)(command)
for other in (train.train, channels.draw, channels.precode, studies.figures):
    app.command()(other)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchstar {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Design a STAR-RIS from large-scale statistics or channel snapshots."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell("warning", message)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0, 1 if there is no number, 2 for bad input, 130 on Ctrl-C or 143 on SIGTERM."""
    if arguments is None:  # Collections among the libraries' many objects take a tenth of a solve.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):  # A legacy code page must not cost a finished result.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="torchstar")
        except InputError as error:
            tell("error", error)
            for line in getattr(error, "__notes__", ()):
                print(plain(line), file=sys.stderr)
            sys.exit(2)
        except (MemoryError, RuntimeError) as error:
            if not out_of_memory(error):
                raise
            tell("error", "there is not enough memory; use smaller sizes or fewer samples")
            sys.exit(2)
