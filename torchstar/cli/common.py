"""Options that several commands share. Nothing here may import torch: --help must be quick."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from torchstar.problem.option_table import OPTIONS, Group, options_of_command

if TYPE_CHECKING:
    from torchstar.sources.source import Source as Loaded

Command = Callable[..., None]


def flag(name: str, text: str | None = None) -> Any:
    """The flag of a declared option. `text` replaces its help."""
    option = OPTIONS[name]
    return Option(
        f"--{name.replace('_', '-')}",
        help=text or option.help,
        metavar=option.metavar,
        rich_help_panel=option.group,
    )


def with_flags(**own_defaults: str) -> Callable[[Command], Command]:
    """Gives a command the flags that are declared for it, and their values as its `**options`.

    For an option among `own_defaults`, the command finds a default itself. That flag's default is
    None, and its help is the text given here.
    """

    def decorate(command: Command) -> Command:
        written = inspect.signature(command)
        *parameters, _ = written.parameters.values()
        for name, option in options_of_command(command.__name__).items():
            parameters.append(
                inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=None if name in own_defaults else option.default,
                    annotation=Annotated[
                        option.values.flag_type, flag(name, own_defaults.get(name))
                    ],
                )
            )
        command.__signature__ = written.replace(parameters=parameters)  # type: ignore[attr-defined]
        return command

    return decorate


Source = Annotated[
    str,
    Argument(
        help="A preset (paper, storefront, street, half_circles, three_users), a scenario, "
        "a statistics file, a link file, or FILE.py:NAME for your own channel function."
    ),
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in surface.rows=16. Repeatable."),
]
Seed = Annotated[int, flag("seed")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:N.", rich_help_panel=Group.HARDWARE)]
Logdir = Annotated[Path | None, Option(help="Write TensorBoard events into this folder.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Plot = Annotated[Path | None, Option(help="Draw the result into a .png, .pdf or .svg file.")]
Curves = Annotated[
    list[str] | None,
    Option(
        "--curve",
        metavar='"LABEL: KEY=VALUE ..."',
        help="A curve with its own options and keys of the source, as in "
        '"Coupled, 2 bits: coupled=true phase_bits=2". Repeatable.',
    ),
]
XLabel = Annotated[str | None, Option(help="The label of the plot's x axis; it may hold mathtext.")]
YLabel = Annotated[str | None, Option(help="The label of its y axis.")]


def load_source(source: str, assignments: list[str] | None, device: str) -> "Loaded":
    from torchstar.api.sources import load
    from torchstar.io.overrides import parse_assignments

    return load(source, overrides=parse_assignments(assignments or ()), device=device)
