"""The options of a solve: checked, with every `auto` settled, and with what follows from them.

`option_table.py` declares them.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from torchstar.errors import InputError
from torchstar.problem.option_table import MOST_ITERATIONS, OPTIONS, UserOptions
from torchstar.problem.option_values import AUTO, UTILITY_VALUE, Name, Switch, is_own
from torchstar.problem.parts import (
    METHODS,
    NO_OPTIMIZER,
    OBJECTIVES,
    OPTIMIZERS,
    PRECODERS,
    PROTOCOLS,
    STARTS,
    require_compatible,
)
from torchstar.user_code import name_of

if TYPE_CHECKING:
    from torch import Tensor

OWN_BEAMS = "own"  # what a result names as its precoder, if the user's method gave the beams
HOLDOUT = 0.25
SIMULATION_SAMPLES = 1000
DROPS = 100
_DROP_SAMPLES, _DROP_STARTS = 100, 2  # for each drop, whose own noise averages out
_SIMULATED_BY_DEFAULT = 1024  # elements, at most
_KNOWN_STARTS, KNOWN_TOLERANCE = 3, 2e-4  # of a design for each snapshot
# A known channel and a function of several means have many local optima, so with an own utility
# more starts gain more than the last digits do.
_OWN_STARTS, _OWN_KNOWN_TOLERANCE = 16, 1e-3
_LINK_STARTS = 32  # Ray-traced channels have many local optima, and snapshots are cheap to draw.
_GENERATIONS_ON_DRAWS = 100  # of the method `ga`, which would need hours of simulation to converge


def default_samples(elements: int, random_users: bool = False) -> int:
    """The draws that a command simulates beside a prediction, unless it is told otherwise.

    For random users 0 leaves the number to `Options.on`.
    """
    return SIMULATION_SAMPLES if elements <= _SIMULATED_BY_DEFAULT and not random_users else 0


def default_objective(classic: bool, utility: str, precoder: str) -> str:
    """What `auto` means. `classic` says whether the source keeps to the paper's model's keys."""
    usual = utility == "max_min" and precoder in (AUTO, "optimal")
    return "gaussian" if classic and usual else "delivered"


def default_precoder(pilots: bool) -> str:
    """What `auto` means."""
    return "mmse" if pilots else "optimal"


def recorded_name(value: object) -> str:
    """A utility or a method as text for the record. Nothing is ever run by it."""
    if isinstance(value, str):
        return value
    return f"own:{name_of(value)}"


def on_or_off(switch: object) -> str:
    """As the table of parts names it."""
    return "on" if switch else "off"


@dataclass(frozen=True, kw_only=True)
class Options(UserOptions):
    """The user's options, and these, which a method's row, `on` or `compare` sets."""

    automatic_precoder: bool = False  # whether `precoder` was left as `auto`
    may_switch: bool = True  # whether PGAM may leave part of the work to L-BFGS
    network_kind: str | None = None  # the row of the network that the method needs
    from_pilots: bool = False  # whether each snapshot's surface is chosen from its pilots
    ideal_pilots: bool = False  # whether pilots are free of the hardware's distortion
    test_share: float | None = None  # of a link set's snapshots, which are held out
    icsi_optimizer: str = "lbfgs"
    stored_response: bool = False  # whether `evaluate` was given Θ itself
    automatic_start: bool = False  # whether `start` is random because no other can be made
    one_generator: bool = False  # whether known channels are drawn as release 0.4 drew them

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """From a function's `arguments`, of which the others are no options."""
        return cls(**{name: value for name, value in arguments.items() if name in OPTIONS})

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            value = getattr(self, name)
            if value is None and option.default is None:
                continue
            values = UTILITY_VALUE if name == "target_rate" and self.own else option.values
            object.__setattr__(self, name, values.checked(name, value))

    def chosen(self) -> dict[str, str]:
        """The options as the table of parts names them. It checks their rows in this order."""
        # A method on pilots sets other options, so its own refusal must come before theirs.
        chosen = {"instantaneous with pilots": on_or_off(self.from_pilots)}
        for name, option in OPTIONS.items():
            value = getattr(self, name)
            if isinstance(option.values, Name):
                if isinstance(value, str) and value != AUTO and not is_own(value):
                    chosen[name] = value
            elif isinstance(option.values, Switch):
                chosen[name] = on_or_off(value)
            elif option.default is None:
                chosen[name] = on_or_off(value is not None)
        chosen["start"] = self.start_name
        chosen["phase_bits"] = {None: "none", 1: "1"}.get(self.phase_bits, "2 or more")
        chosen["group_size"] = on_or_off(self.group_size not in (None, 1))
        chosen["stored response"] = on_or_off(self.stored_response)
        chosen["own utility"] = on_or_off(self.own)
        if is_own(self.method) or is_own(self.start):  # The weights are for the user's network.
            chosen["checkpoint"] = "off"
        return chosen

    def under_method(self) -> "Options":
        """With the options that the method sets."""
        if self.method is None:
            return self
        if not isinstance(self.method, str) or is_own(self.method):
            limit = MOST_ITERATIONS if self.max_iterations is None else self.max_iterations
            return replace(self, **NO_OPTIMIZER, max_iterations=limit)  # type: ignore[arg-type]
        options = replace(self, **METHODS[self.method].options)
        if self.method in ("icsi", "pilot_network") and self.fixed_powers:
            # Powers that are fixed from statistics would waste what it has paid to know.
            options = replace(options, precoder=AUTO)
        return replace(options, optimizer=self.icsi_optimizer) if self.method == "icsi" else options

    def _objective(self, classic: bool) -> str:
        objective = self.objective
        if objective == AUTO:
            classic &= self.diagonal
            objective = default_objective(classic, self.utility_name, self.precoder)
            objective = "sampled" if self.instantaneous and not self.own else objective
        # A method that is named for its optimiser takes frozen draws if it cannot take fresh ones.
        frozen = self.method in ("lbfgs", "ga") and not self.own
        return "sampled" if frozen and OBJECTIVES[objective].stochastic else objective

    def _for_drops(self, pilots: bool) -> "Options":
        if self.instantaneous:  # Every draw is a drop.
            count = self.drops or self.scored_samples
            return replace(self, drops=count, samples=max(2, count))
        # The least of several means is too low on few draws, and more drops do not mend that.
        several = pilots or self.fixed_powers or self.slotted
        biased = self.own or (several and self.utility == "max_min")
        samples = self.samples or (SIMULATION_SAMPLES if biased else _DROP_SAMPLES)
        return replace(self, drops=self.drops or DROPS, samples=samples)

    def _with_faster_optimizer(self, active: bool) -> "Options":
        """On known channels L-BFGS ends where PGAM does, and sooner; with amplifiers, higher."""
        free = self.optimizer == "pgam" and self.may_switch and not self.own
        suits = self.from_pilots or self.method == "instantaneous"
        if free and (suits or (active and self.instantaneous)):
            objective = AUTO if self.objective == "delivered" else self.objective
            return replace(self, optimizer="lbfgs", objective=objective)
        return self

    def _with_start(self) -> "Options":
        """The default start is of ideal elements, so an own surface has a random one instead."""
        row = METHODS.get(self.method) if isinstance(self.method, str) else None
        chosen = self.checkpoint is not None or (row is not None and "start" in row.options)
        if self.surface_model is None or chosen or self.start_name != "network":
            return self
        return replace(self, start="random", automatic_start=True)

    def _with_precoder(self, pilots: bool) -> "Options":
        """With `precoder` and `max_min` settled. An own utility has neither."""
        if self.own:
            return self
        precoder, max_min = self.precoder, self.max_min
        if precoder == AUTO:
            precoder = default_precoder(pilots and not self.instantaneous)
        if max_min == AUTO:
            max_min = "per_draw" if self.instantaneous and not pilots else "ergodic"
        return replace(self, precoder=precoder, max_min=max_min)

    def _with_effort(self, kind: str) -> "Options":
        """With fewer iterations or more starts, where the usual defaults do not suit."""
        objective = OBJECTIVES[self.objective]
        if self.method == "ga" and objective.drawn and self.max_iterations is None:
            return replace(self, max_iterations=_GENERATIONS_ON_DRAWS)
        searches = not (self.instantaneous or self.start_only)
        if kind == "links" and objective.stochastic and searches and self.starts is None:
            return replace(self, starts=_LINK_STARTS)
        return self

    def _held_out_share(self, pilots: bool) -> float:
        if self.holdout is not None:
            return self.holdout
        if self.test_share is not None:
            return self.test_share
        # Snapshots are held out unless the user asks for a design for every known channel.
        return 0.0 if self.instantaneous and not pilots else HOLDOUT

    def on(
        self,
        kind: str,
        classic: bool,
        pilots: bool = False,
        random: bool = False,
        active: bool = False,
    ) -> "Options":
        """These options for a source of that `kind`, with every `auto` settled and all checked."""
        source = {
            "source": kind,
            "pilot_dbm": on_or_off(pilots),
            "amplifier": on_or_off(active),
            "random users": on_or_off(random),
        }
        if self.holdout is not None:
            require_compatible({"holdout": "on", "source": kind})
        options = self.under_method()
        options = replace(
            options,
            automatic_precoder=self.precoder == AUTO,
            from_pilots=options.instantaneous and pilots,
            test_share=self._held_out_share(pilots),
        )
        options = options._with_faster_optimizer(active)._with_start()

        # What the user chose is checked first, so that a refusal names what they wrote.
        objective = options._objective(classic)
        asked = options if objective == options.objective else replace(options, objective=AUTO)
        require_compatible(asked.chosen() | source)

        # Then the values that stand for `auto` are checked too.
        options = replace(options, objective=objective)._with_precoder(pilots)
        require_compatible(options.chosen() | source)

        if random:
            options = options._for_drops(pilots)
        return options._with_effort(kind)

    def part(self, first: int, count: int, total: int) -> "Options":
        """For `count` of the `total` instances, which may each have their own start and limit."""
        changes: dict[str, Any] = {}
        start: Any = self.start
        limit = self.max_iterations
        if getattr(start, "ndim", 0) == 3 and len(start) == total:
            changes["start"] = start[first : first + count]
        elif getattr(start, "ndim", 0) > 2 and len(start) > 1:
            raise InputError(f"start: got {len(start)} surfaces; give one, or {total}")
        if getattr(limit, "ndim", 0) == 1 and len(limit) == total:  # type: ignore[arg-type]
            changes["max_iterations"] = limit[first if count == 1 else slice(first, first + count)]  # type: ignore[index]
        return replace(self, **changes) if changes else self

    @property
    def instances(self) -> str:
        """What a message calls them."""
        return "drops" if self.drops else "snapshots" if self.instantaneous else "scenarios"

    @property
    def per_drop(self) -> bool:
        """Whether each drop of random users gets a surface from its statistics."""
        return self.drops is not None and not self.instantaneous

    @property
    def pooled(self) -> bool:
        """Whether the result is one mean over all instances."""
        return self.instantaneous or self.drops is not None

    @property
    def own(self) -> bool:
        return is_own(self.utility)

    @property
    def diagonal(self) -> bool:
        """Whether the surface is of single elements, whose coefficients are chosen directly."""
        single = self.group_size in (None, 1)
        return single and self.surface_model is None and not self.stored_response

    @property
    def slotted(self) -> bool:
        return PROTOCOLS[self.protocol].slotted

    @property
    def fixed_powers(self) -> bool:
        return self.precoder != AUTO and PRECODERS[self.precoder].fixed_powers

    @property
    def direct_only(self) -> bool:
        row = METHODS.get(self.method) if isinstance(self.method, str) else None
        return row is not None and row.direct_only

    @property
    def start_from_statistics(self) -> bool:
        return self.start_name in STARTS and STARTS[self.start_name].from_statistics

    @property
    def utility_name(self) -> str:
        return recorded_name(self.utility)

    @property
    def states_name(self) -> str | None:
        """The table's file, for the record. A result stores the table itself."""
        if isinstance(self.states, str | os.PathLike):
            return os.fspath(self.states)
        return None if self.states is None else getattr(self.states, "name", None) or "given"

    @property
    def scored_samples(self) -> int:
        """An objective on draws is scored on fresh ones, since it is biased on its own."""
        needed = OBJECTIVES[self.objective].drawn or self.outage is not None
        return self.samples or SIMULATION_SAMPLES * needed

    @property
    def start_only(self) -> bool:
        return isinstance(self.max_iterations, int) and self.max_iterations == 0

    @property
    def start_name(self) -> str:
        return self.start if isinstance(self.start, str) and not is_own(self.start) else "given"

    @property
    def start_count(self) -> int:
        if self.starts or self.start_only or self.from_pilots:
            return self.starts or 1
        combines = hasattr(self.utility, "overall")
        if self.own and not self.per_drop and (self.instantaneous or combines):
            return _OWN_STARTS
        wanted = _KNOWN_STARTS if self.instantaneous else OBJECTIVES[self.objective].starts
        if self.per_drop and OBJECTIVES[self.objective].stochastic:
            wanted = min(wanted, _DROP_STARTS)
        return min(wanted, OPTIMIZERS[self.optimizer].starts)

    @property
    def limit(self) -> "int | Tensor":
        given = self.max_iterations
        return OPTIMIZERS[self.optimizer].iterations if given is None else given

    @property
    def known_tolerance(self) -> float:
        return _OWN_KNOWN_TOLERANCE if self.own else KNOWN_TOLERANCE

    @property
    def least_gain(self) -> float:
        if self.tolerance is not None:
            return self.tolerance
        floor = self.known_tolerance if self.instantaneous else OBJECTIVES[self.objective].tolerance
        return max(OPTIMIZERS[self.optimizer].tolerance, floor)

    @property
    def stops_early(self) -> bool:
        """Whether runs may end before a tolerance that is tight, and not the user's."""
        tight = self.tolerance is None and not OBJECTIVES[self.objective].tolerance
        return tight and OPTIMIZERS[self.optimizer].too_slow

    def described(self) -> dict[str, Any]:
        """The options as JSON values, enough to repeat the run."""
        checkpoint = None if self.checkpoint is None else os.fspath(self.checkpoint)
        values = {name: getattr(self, name) for name in OPTIONS}
        start = recorded_name(self.start) if is_own(self.start) else self.start_name
        values |= {"start": start, "checkpoint": checkpoint}
        values["method"] = None if self.method is None else recorded_name(self.method)
        values["surface_model"] = self.surface_model and recorded_name(self.surface_model)
        values |= {"utility": self.utility_name, "states": self.states_name}
        values |= {"starts": self.start_count, "max_iterations": self.limit}
        # To repeat the run, leave these out: a number that is given is followed to the letter.
        automatic = [name for name in ("starts", "tolerance") if getattr(self, name) is None]
        if self.automatic_precoder:
            automatic.append("precoder")
        if self.automatic_start:
            automatic.append("start")
        values |= {"tolerance": self.least_gain, "automatic": automatic}
        return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()}
