"""Names and files become objects here, through the table of parts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torchstar.api.networks import check_networks, own_code, start_of, with_network
from torchstar.api.responses import response_for, with_group_size
from torchstar.errors import InputError, warn
from torchstar.io.code import user_object
from torchstar.io.states import load_states
from torchstar.methods import default
from torchstar.methods.icsi import icsi
from torchstar.methods.own_method import own_method
from torchstar.methods.time_switching import for_served
from torchstar.objectives.metric import Metric
from torchstar.objectives.own_utility import OwnUtilities
from torchstar.objectives.setting import Setting
from torchstar.objectives.utility import has_constraints
from torchstar.precoders.scheme import Scheme
from torchstar.problem.case import Case
from torchstar.problem.instances import Instances
from torchstar.problem.options import Options, is_own, on_or_off
from torchstar.problem.parts import (
    METHODS,
    PRECODERS,
    PROTOCOLS,
    UTILITIES,
    imported,
    load_name,
    require_compatible,
)
from torchstar.problem.problem import Method, Problem
from torchstar.progress import Monitor
from torchstar.sources.source import Source
from torchstar.sources.subsets import served_only
from torchstar.surfaces.response import Response, through


def _metric(source: Source, options: Options) -> Callable[[Setting], Metric]:
    if source.receivers.several:
        chosen = {"several antennas": "on", "amplifier": on_or_off(source.amplifier)}
        chosen |= {} if options.own else {"precoder": options.precoder}
        require_compatible(chosen | {"objective": options.objective})
    if options.own:
        guide = Scheme(UTILITIES["sum_rate"].make(), PRECODERS["optimal"].maker())
        utility = user_object("utility", options.utility)
        if has_constraints(utility):
            require_compatible(options.chosen() | {"constraints": "on", "holdout": "off"})
        return OwnUtilities(guide, utility)
    source = served_only(source)
    users, row = source.users, PRECODERS[options.precoder]
    if options.slotted:  # Only one side's users are served at a time.
        users = int(max((source.side == side).sum(-1).max() for side in (0, 1)))
    require_compatible({"precoder": options.precoder, "users": load_name(source.antennas, users)})
    scheme = Scheme(UTILITIES[options.utility_name].make(), row.maker())
    return partial(imported(row.metric), scheme, per_draw=options.max_min == "per_draw")


def case_of(
    source: Source, options: Options, monitor: Monitor, response: Response | None = None
) -> Case:
    """Refuses parts that do not work with each other, or with this source.

    The `response` is that of a stored surface, in place of the one that the options give.
    """
    if options.ports is not None and options.states is None:
        raise InputError("ports: they belong to a table of states; give states, or leave them out")
    options = with_network(source, with_group_size(source, options))
    options = options.on(
        source.kind,
        source.is_classic,
        source.pilots is not None,
        source.random_users,
        source.amplifier is not None,
    )
    if options.states is not None:
        table = load_states(options.states, source, options.ports)
        transmits = PROTOCOLS[options.protocol].transmits
        options = replace(options, states=table if transmits else table.reflecting())
    else:  # A method may have dropped the table.
        options = replace(options, ports=None)
    if options.instantaneous and source.batch_shape:
        raise InputError("instantaneous: it draws for one scenario; pick one from the batch")
    check_networks(source, options)
    metric = _metric(source, options)
    source = through(source, response or response_for(source, options))
    return Case.of(Problem(Instances(source), options, metric, monitor, start=start_of(options)))


def warn_of_unused(given: Options, used: Options) -> None:
    """Of the options `given` that a case has settled to others, the `used`."""
    if given.protocol not in ("es", used.protocol) and not used.direct_only:
        warn(
            f"the method {used.method} sets the protocol to {used.protocol} itself, so "
            f"{given.protocol} is not used"
        )
    if used.instantaneous and given.drops and given.samples not in (0, used.samples):
        warn(
            f"a design for each channel is scored on one draw of each of the {used.drops} drops, "
            f"so samples ({given.samples}) is not used; for more draws, raise drops"
        )


def method_of(options: Options) -> Method:
    """The one that is named, or else the default for these settled options."""
    if is_own(options.method):
        return own_method(own_code("method", options.method, options.checkpoint))
    if isinstance(options.method, str) and METHODS[options.method].code:
        return for_served(METHODS[options.method].maker())
    return for_served(icsi if options.from_pilots else default.optimise)
