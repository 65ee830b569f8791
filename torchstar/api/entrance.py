"""Names and files become objects here, through the table of parts."""

from dataclasses import replace
from typing import Any

from torchstar.errors import InputError
from torchstar.io.code import load_code
from torchstar.io.states import load_states
from torchstar.methods.own_method import own_method
from torchstar.networks.checkpoint import NAMED, load_network
from torchstar.objectives.utility import has_constraints
from torchstar.precoders.scheme import Scheme
from torchstar.problem.case import Case
from torchstar.problem.metric import Metric
from torchstar.problem.options import Options, is_own
from torchstar.problem.own_utility import OwnUtility
from torchstar.problem.parts import (
    METHODS,
    PRECODERS,
    SWITCHES,
    UTILITIES,
    imported,
    load_name,
    require_compatible,
)
from torchstar.problem.problem import Method, Problem
from torchstar.progress import Monitor
from torchstar.sources.source import Source


def _object(option: str, given: Any) -> Any:
    """A user's utility or method."""
    if isinstance(given, str):
        return load_code(option, given)
    if isinstance(given, type):
        raise InputError(f"{option}: {given.__name__} is a class; give one, as {given.__name__}()")
    return given


def _metric(source: Source, options: Options) -> Metric:
    if options.own:
        guide = Scheme(UTILITIES["sum_rate"].make(), PRECODERS["optimal"].maker())
        utility = _object("utility", options.utility)
        if has_constraints(utility):
            require_compatible(options.chosen() | {"constraints": "on", "holdout": "off"})
        return OwnUtility(guide, utility)
    users, row = source.users, PRECODERS[options.precoder]
    if options.protocol == "ts":  # Only one side's users are served at a time.
        users = int(max((source.side == side).sum(-1).max() for side in (0, 1)))
    require_compatible({"precoder": options.precoder, "users": load_name(source.antennas, users)})
    return imported(row.metric)(Scheme(UTILITIES[options.utility_name].make(), row.maker()))


def networks(source: Source, checkpoint: Any) -> tuple[Any, Any]:
    """The checkpoints for the network of all scenarios, and for this source's own site."""
    for name in [checkpoint] if checkpoint else NAMED:
        network, site = load_network(name, source.device, source.dtype)
        if site is None:
            continue
        try:
            site.require_same(source, network.get_buffer("known"))
        except InputError as error:
            if checkpoint:
                raise InputError(f"checkpoint {checkpoint}: {error}") from None
        else:
            return None, name
    return checkpoint, None


def _checkpoint(source: Source, options: Options) -> Any:
    """Methods that run side by side share a checkpoint. Each takes it only if it is its kind."""
    if options.method is None:
        return options.checkpoint
    method = options.under_method()
    if not (method.at_site or options.checkpoint):
        return None
    general, site = networks(source, options.checkpoint)
    if method.at_site and site is None:
        raise InputError(
            f"{options.method}: no network was trained for this site; give one as --checkpoint"
        )
    return site if method.at_site else general if method.start_name == "network" else None


def case_of(source: Source, options: Options, monitor: Monitor) -> Case:
    """Refuses parts that do not work with each other, or with this source."""
    options = replace(options, checkpoint=_checkpoint(source, options))
    options = options.on(
        source.kind, source.is_classic, source.pilots is not None, source.random_users
    )
    if options.states is not None:
        options = replace(options, states=load_states(options.states, source))
    if options.instantaneous and source.batch_shape:
        raise InputError("instantaneous: it draws for one scenario; pick one from the batch")
    return Case.of(Problem(source, options, _metric(source, options), monitor))


def method_of(options: Options) -> Method:
    """The one that is named, or else the default for these settled options."""
    if is_own(options.method):
        return own_method(_object("method", options.method))
    if isinstance(options.method, str) and METHODS[options.method].code:
        return METHODS[options.method].maker()
    switches = {
        "instantaneous with pilots": options.from_pilots,
        "own utility": options.own,
        "instantaneous": options.instantaneous,
    }
    code = next((SWITCHES[name].code for name, on in switches.items() if on), None)
    return imported(code or PRECODERS[options.precoder].method)
