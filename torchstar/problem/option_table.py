"""Every option, declared once. Nothing here may import torch: `--help` must be quick.

The commands' flags, the keywords and docstring of `solve`, a recipe's keys and a sweep's axes are
all made from `UserOptions`. So a new option is one more field there, and the code that reads it.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from torchstar.limits import MAX_ELEMENTS, MAX_SAMPLES, MAX_SEED
from torchstar.problem import parts
from torchstar.problem.option_values import (
    AUTO,
    RATE,
    Code,
    Draws,
    File,
    Name,
    NameOrOwn,
    Number,
    Ports,
    Switch,
    Values,
    Whole,
    WholeOrAll,
)
from torchstar.problem.parts import described

if TYPE_CHECKING:
    from torch import Tensor

    from torchstar.objectives.utility import UtilityFunction

MOST_ITERATIONS = 10**7
_USUAL = ("solve", "compare", "sweep", "train")
_WITH_EVALUATE = (*_USUAL, "evaluate")
_WITHOUT_TRAIN = ("solve", "compare", "sweep")
_OR_OWN = " Or your own, as FILE.py:NAME."


class Group(StrEnum):
    """The headings of `--help`, in their order."""

    COMMON = "Common options"
    GOAL = "What to design for"
    SCORING = "Draws and scoring"
    ELEMENTS = "Real elements"
    PILOTS = "Pilot overhead"
    SEARCH = "Search"
    HARDWARE = "Hardware"
    RARE = "Rarely needed"


@dataclass(frozen=True, kw_only=True)
class Option:
    """One option's declaration.

    Attributes:
        default: None leaves the value to the solver, or means that the option is not used.
        values: what it takes, and their range.
        help: for `--help`, and for the docstring of `solve`.
        details: what only that docstring adds.
        commands: those that have it as a flag; `train` has it as a key of a recipe. In Python,
            `solve`, `compare` and `sweep` take every option, and `evaluate` those of its command.
        axis: whether a sweep can vary it.
        metavar: what `--help` calls its value, if not by its type.
        annotation: the type of its field.
    """

    default: Any
    values: Values
    help: str
    details: str = ""
    group: Group
    commands: tuple[str, ...] = _USUAL
    axis: bool = True
    metavar: str | None = None
    annotation: Any = Any


def option(default: Any, values: Values, **declaration: Any) -> Any:
    """A field of `UserOptions`. The arguments are the attributes of an `Option`."""
    declared = Option(default=default, values=values, **declaration)
    return field(default=default, metadata={"option": declared})


@dataclass(frozen=True, kw_only=True)
class UserOptions:
    """What a user may set, in the order of `--help`. `Options` checks and completes it."""

    method: str | Callable[..., Any] | None = option(
        None,
        NameOrOwn(parts.METHODS),
        help="Your own algorithm, as FILE.py:NAME, or one of the built-in methods.",
        details="Yours may be a function, a generator or a module that takes a `Problem`.",
        group=Group.COMMON,
        commands=("solve", "sweep"),
    )
    seed: int = option(
        0,
        Whole(0, MAX_SEED),
        help="The same seed gives the same result.",
        group=Group.COMMON,
        commands=(*_WITHOUT_TRAIN, "evaluate"),  # Every recipe has a seed of its own.
    )
    utility: "str | UtilityFunction" = option(
        "max_min",
        NameOrOwn(parts.UTILITIES),
        help=described("utility") + _OR_OWN,
        details="Yours may be a function of the channels and the system, or a `Utility`.",
        group=Group.GOAL,
        commands=_WITH_EVALUATE,
    )
    protocol: str = option(
        "es",
        Name(parts.PROTOCOLS),
        help=described("protocol"),
        group=Group.GOAL,
        commands=_WITH_EVALUATE,
    )
    precoder: str = option(
        AUTO,
        Name(parts.PRECODERS, or_auto=True),
        help=described("precoder") + " auto: mmse with pilots, else optimal.",
        group=Group.GOAL,
        commands=_WITH_EVALUATE,
    )
    instantaneous: bool = option(
        False,
        Switch(),
        help="Instantaneous CSI: design a surface for each channel. It is perfect CSI, unless the "
        "source has pilot_dbm.",
        details="The channels are a link set's snapshots, or a scenario's `samples` draws. Each "
        "gets its own precoder too. Known channels are taken to contain any phase noise.",
        group=Group.GOAL,
    )
    target_rate: float | None = option(
        None,
        RATE,
        help="Find the least power that gives this rate.",
        details="It is in bit/s/Hz. With an own utility it is the value to reach, in that "
        "utility's unit.",
        group=Group.GOAL,
        metavar="RATE",
    )
    samples: int = option(
        0,
        Draws(),
        help="Channel draws for the ergodic (delivered) rate. 0 means 1000, or none if the rate "
        "is predicted.",
        details="A link set is scored on all its held-out snapshots.",
        group=Group.SCORING,
        commands=_WITH_EVALUATE,
        axis=False,
    )
    # A problem's options have `drops` exactly if its users are random.
    drops: int | None = option(
        None,
        Whole(1, MAX_SAMPLES),
        help="Drops of random users to average over. Default: 100. Each gets --samples draws, or "
        "one under instantaneous CSI.",
        details="Each drop gets its own surface.",
        group=Group.SCORING,
        commands=(*_WITHOUT_TRAIN, "evaluate"),
    )
    holdout: float | None = option(
        None,
        Number(lambda share: 0 <= share < 1, "a share from 0 to below 1"),
        help="A link file's last snapshots, kept for scoring. Default: 0.25.",
        details="The design never sees that share. Known channels are by default all scored.",
        group=Group.SCORING,
        commands=_WITH_EVALUATE,
        metavar="SHARE",
        axis=False,
    )
    outage: float | None = option(
        None,
        RATE,
        help="Give each user's share of draws below this rate.",
        details="It is in bit/s/Hz.",
        group=Group.SCORING,
        commands=(*_WITHOUT_TRAIN, "evaluate"),
        metavar="RATE",
    )
    phase_bits: int | None = option(
        None,
        Whole(1, 16),
        help="Quantise phases to this many bits.",
        details="They are then multiples of 2π/2^bits.",
        group=Group.ELEMENTS,
    )
    coupled: bool = option(
        False,
        Switch(),
        help="Keep each element's phases 90° apart.",
        group=Group.ELEMENTS,
    )
    # A problem's options have `states` as a `StateTable`.
    states: Any = option(
        None,
        File(),
        help="A table of an element's states: CSV, .npz, .mat, or a folder of Touchstone files.",
        details="Or complex [states, 2], transmission first. Every element takes one row.",
        group=Group.ELEMENTS,
        metavar="FILE",
    )
    # Once checked, `ports` is the text FRONT[,BACK].
    ports: Any = option(
        None,
        Ports(),
        help="The element's ports in --states, by number or name. The wave arrives at FRONT.",
        details='Give FRONT and BACK as `(1, 3)` or `"1,3"`. With one alone it only reflects.',
        group=Group.ELEMENTS,
        metavar="FRONT[,BACK]",
        axis=False,
    )
    surface_model: str | Callable[..., Any] | None = option(
        None,
        Code(),
        help="Your own surface, as FILE.py:NAME: a module whose parameters are its controls.",
        details="Give the class. It is built with N, and its `forward` gives both sides' response.",
        group=Group.ELEMENTS,
        commands=_WITH_EVALUATE,
        metavar="FILE.py:NAME",
    )
    # A problem's options have `group_size` as a number.
    group_size: int | str | None = option(
        None,
        WholeOrAll(1, MAX_ELEMENTS),
        help="Connect the elements in groups of L, or all of them (beyond-diagonal RIS).",
        group=Group.ELEMENTS,
        commands=_WITH_EVALUATE,
        metavar="L|all",
    )
    reciprocal: bool = option(
        False,
        Switch(),
        help="Keep the reflection of connected elements symmetric.",
        group=Group.ELEMENTS,
        commands=_WITH_EVALUATE,
    )
    objective: str = option(
        AUTO,
        Name(parts.OBJECTIVES, or_auto=True),
        help=described("objective") + " auto: gaussian for the paper's model, else delivered.",
        details="`gaussian` also needs the utility `max_min` and the precoder `optimal`.",
        group=Group.SEARCH,
        commands=_WITH_EVALUATE,
    )
    starts: int | None = option(
        None,
        Whole(1, 100_000),
        help="Starts to try; all but the first are random. Default: by the objective.",
        details="That is 5 for `gaussian`, 8 for `delivered` (32 on a link set), 3 for "
        "`instantaneous`, and else 1, as for `ga` and `max_iterations=0`. An own utility gets 16 "
        "if it is a `Utility`, or under `instantaneous`.",
        group=Group.SEARCH,
    )
    max_iterations: "int | Tensor | None" = option(
        None,
        Whole(0, MOST_ITERATIONS, or_array=True),
        help="0 returns the start itself.",
        details="Give one limit for all scenarios, or [B].",
        group=Group.SEARCH,
    )
    tolerance: float | None = option(
        None,
        Number(lambda gain: gain >= 0, "a number, 0 or more"),
        help="The relative gain that counts as none.",
        details="It is the gain of an iteration, or under `delivered` of a round.",
        group=Group.SEARCH,
        axis=False,
    )
    start: "str | Tensor | Callable[..., Any]" = option(
        "network",
        NameOrOwn(parts.STARTS, or_array=True),
        help=described("start") + _OR_OWN,
        details="Yours may be a complex surface [..., 2, N], or a method such as a network.",
        group=Group.SEARCH,
        commands=_WITHOUT_TRAIN,
    )
    checkpoint: str | os.PathLike[str] | None = option(
        None,
        File(),
        help="A network's weights: a file, or shipped, street or three_users.",
        details="Those of your own network are loaded into the `method` or the `start`, which "
        "must be of its class.",
        group=Group.SEARCH,
        commands=_WITHOUT_TRAIN,
        axis=False,
    )
    optimizer: str = option(
        "pgam",
        Name(parts.OPTIMIZERS),
        help=described("optimizer"),
        group=Group.RARE,
    )
    max_min: str = option(
        AUTO,
        Name(parts.MAX_MIN, or_auto=True),
        help=described("max_min") + " They differ on estimates, under mmse and for own beams.",
        details="`auto` is `per_draw` for known channels under `instantaneous`, and else "
        "`ergodic`.",
        group=Group.RARE,
        commands=_WITH_EVALUATE,
    )
    certify: bool = option(
        False,
        Switch(),
        help="Bound the gaussian prediction from above.",
        group=Group.RARE,
        commands=("solve",),
        axis=False,
    )
    compiled: bool = option(
        False,
        Switch(),
        help="It is accepted for older scripts; it has no effect.",
        group=Group.RARE,
        commands=(),
        axis=False,
    )


OPTIONS: dict[str, Option] = {
    each.name: replace(each.metadata["option"], annotation=each.type)
    for each in fields(UserOptions)
}


def options_of_command(command: str) -> dict[str, Option]:
    return {name: each for name, each in OPTIONS.items() if command in each.commands}
