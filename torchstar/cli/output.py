"""Tables, JSON and progress. Results go to standard output, and all else to standard error."""

import json
import math
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import Any

from torchstar.progress import Callback


def plain(text: object) -> str:
    """One line with control characters spelled out, so that users' text cannot drive a terminal."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], str(text)
    )


def say(text: str) -> None:
    print(plain(text))


def tell(kind: str, text: object) -> None:
    """A note, a warning or an error."""
    print(f"{kind}: {plain(text)}", file=sys.stderr)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(record: Mapping[str, Any]) -> None:
    print(json.dumps(_finite(record), indent=2))


def print_table(
    header: Sequence[str] | None, rows: Iterable[Sequence[object]], names: int = 1
) -> None:
    """Under a header, the first columns hold `names`, and the rest are aligned as numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(
        box=box.SIMPLE_HEAD if header else None,
        show_header=bool(header),
        padding=(0, 1, 0, 0),
        show_edge=False,
    )
    for index, name in enumerate(header or ()):
        table.add_column(name, justify="left" if index < names else "right")
    for row in rows:
        table.add_row(*map(plain, row))
    # A narrow terminal may wrap a line, but must never cut a number short.
    Console(markup=False, emoji=False, highlight=False, width=1000).print(table)


def tensorboard_command(logdir: Path) -> str:
    """The command that opens `logdir`, even if this environment is not activated."""
    windows = sys.platform == "win32"
    program = Path(sys.executable).with_name("tensorboard.exe" if windows else "tensorboard")
    if not program.exists():
        program = Path("tensorboard")
    elif program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    return (subprocess.list2cmdline if windows else shlex.join)(
        [str(program), "--logdir", str(logdir)]
    )


@contextmanager
def progress_bar(stop: Event | None = None) -> Iterator[Callback]:
    """A callback that draws a bar on a terminal, and asks to stop once `stop` is set."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:  # Some releases of rich print a line even for a disabled bar.
        yield lambda *_: stop is not None and stop.is_set()
        return
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        current, task = "preparing", bar.add_task("preparing", total=None)

        def callback(stage: str, done: int, total: int | None) -> bool:
            nonlocal current, task
            if stage != current:
                bar.remove_task(task)
                current, task = stage, bar.add_task(stage, total=total)
            bar.update(task, completed=done)
            return stop is not None and stop.is_set()

        yield callback


@contextmanager
def deferred_interrupt() -> Iterator[Event]:
    """Ctrl-C sets the event, so that work can stop cleanly. A second one interrupts as usual."""
    stop = Event()

    def handler(*_: object) -> None:
        stop.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, previous)
