"""Which network a solve uses, as its method or its start, and who takes its checkpoint."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from torchstar.errors import InputError, blaming, warn
from torchstar.io.code import user_object
from torchstar.methods.own_method import own_method
from torchstar.networks.base import Network, record_of
from torchstar.networks.checkpoint import NAMED, frozen_network, kind_of, open_checkpoint
from torchstar.problem.design import Design
from torchstar.problem.options import Options, is_own, recorded_name
from torchstar.problem.parts import NETWORKS, require_compatible
from torchstar.problem.problem import Method, Problem
from torchstar.sources.links import LinkSet, held_out
from torchstar.sources.source import Source
from torchstar.tensors import digest_of
from torchstar.user_code import name_of, text_digest


def own_code(option: str, given: Any, checkpoint: Any) -> Any:
    """A user's function or module, with the `checkpoint`'s weights if they are its class's."""
    code = user_object(option, given)
    name = name_of(code)
    if checkpoint is None or not (stored := open_checkpoint(checkpoint)).is_for(code):
        parameters = code.parameters() if isinstance(code, torch.nn.Module) else ()
        if isinstance(given, str) and any(each.requires_grad for each in parameters):
            warn(
                f"{given}: no checkpoint gives {name} its weights, so it may be untrained; give "
                "one as --checkpoint, or if the file sets them, call requires_grad_(False) there"
            )
        return code
    with blaming(f"checkpoint {checkpoint}"):
        loaded = stored.loaded_into(code)
    if len({stored.about["network"].get("text"), text_digest(code)} - {None}) > 1:
        warn(
            f"checkpoint {checkpoint}: the text of {name} differs from that of the class that was "
            "trained; if it computes something else, train it again"
        )
    return loaded


def require_checkpoint(source: Source, checkpoint: Any) -> None:
    """Refuse one that cannot be read, or whose network cannot design for this source."""
    if checkpoint is not None and (network := open_checkpoint(checkpoint).network) is not None:
        with blaming(f"checkpoint {checkpoint}"):
            network.require_fit(source)


def _shipped_for(source: Source, kind: str) -> str | None:
    for name in NAMED:
        if open_checkpoint(name).kind == kind:
            with suppress(InputError):
                require_checkpoint(source, name)
                return name
    return None


def takes_checkpoint(options: Options) -> bool:
    """Methods that run side by side share a checkpoint. Each takes it only if it is its kind."""
    if options.checkpoint is None:
        return False
    stored, method = open_checkpoint(options.checkpoint), options.under_method()
    for option in ("method", "start"):
        if is_own(given := getattr(method, option)):
            return stored.network is None and stored.is_for(user_object(option, given))
    if options.method is None:
        return stored.network is not None
    return stored.kind == (method.network_kind or "general") and method.start_name == "network"


def _unused(checkpoint: Any, who: str) -> str:
    stored = open_checkpoint(checkpoint)
    if stored.network is not None:
        what, fix = NETWORKS[stored.kind].summary, "leave one of them out"
    else:
        name = stored.about["network"]["class"]
        what, fix = f"the weights of {name}", f"name that class, as in --method FILE.py:{name}"
    return f"checkpoint {checkpoint}: it holds {what}, which {who}; {fix}"


def _without_network(options: Options) -> bool:
    """Whether neither the method nor the start can be one. The table then refuses a checkpoint."""
    return options.method is None and not is_own(options.start) and options.start_name != "network"


def require_checkpoint_taken(options: Options) -> None:
    """For a single method, which shares its checkpoint with no other."""
    if options.checkpoint is None or _without_network(options) or takes_checkpoint(options):
        return
    given = options.method or (options.start if is_own(options.start) else "the default method")
    raise InputError(_unused(options.checkpoint, f"{recorded_name(given)} does not use"))


def warn_of_unused_checkpoint(options: Options, methods: Iterable[Any]) -> None:
    """For `methods` that run side by side."""
    takers = (takes_checkpoint(replace(options, method=each)) for each in methods)
    if options.checkpoint is not None and not any(takers):
        warn(_unused(options.checkpoint, "none of these methods uses"))


def with_network(source: Source, options: Options) -> Options:
    """With the checkpoint that its method uses, if any. A network may be the method itself."""
    if _without_network(options):
        return options
    checkpoint, kind = options.checkpoint, options.under_method().network_kind
    if options.method is not None and not takes_checkpoint(options):
        checkpoint = kind and _shipped_for(source, kind)
    if kind and checkpoint is None:
        raise InputError(
            f"{options.method}: no network was trained for this site; give one as --checkpoint"
        )
    require_checkpoint(source, checkpoint)
    method = checkpoint and NETWORKS[open_checkpoint(checkpoint).kind].method
    return replace(options, checkpoint=checkpoint, method=method or options.method)


def first_snapshot(links: LinkSet) -> str:
    """A digest that tells one link set from another, however many snapshots it is cut to."""
    first = torch.cat([hop[0].flatten() for hop in (links.first_hop, links.second_hop)])
    return digest_of(first.to(torch.complex64))[:16]


def _warn_of_trained_snapshots(source: Source, options: Options) -> None:
    records = [record_of(each).get("snapshots") for each in (options.method, options.start)]
    if options.checkpoint is not None:
        records.append(open_checkpoint(options.checkpoint).about.get("snapshots"))
    for record in filter(None, records):
        if isinstance(source, LinkSet) and record["first"] == first_snapshot(source):
            scored = held_out(source.snapshots, options.test_share or 0) or source.snapshots
            if (overlap := min(scored, record["count"] + scored - source.snapshots)) > 0:
                warn(
                    f"the network was trained on {overlap} of the {scored} scored snapshots, so "
                    "the result is too high; give the holdout of its training, by default 0.25"
                )


def check_networks(source: Source, options: Options) -> None:
    """Refuse one of ours that cannot design for this source, and warn of one that may do badly."""
    if isinstance(options.start, Network) and (row := NETWORKS[kind_of(options.start)]).method:
        raise InputError(f"start: {row.summary} starts no optimiser; give it as the method")
    stored = options.checkpoint and open_checkpoint(options.checkpoint).network
    for network in dict.fromkeys(
        each for each in (stored, options.method, options.start) if isinstance(each, Network)
    ):
        if (kind := kind_of(network)) != "general" or network is options.method:
            surface = {name: options.chosen()[name] for name in ("group_size", "surface_model")}
            require_compatible({"network": kind, **surface})
        with blaming("network"):
            network.require_fit(source)
        network.warn_of_novelty(source, options)
    _warn_of_trained_snapshots(source, options)


def start_of(options: Options) -> Method | None:
    """The start, if it is a method: a user's own, or one of our networks."""
    if is_own(options.start):
        method = own_method(own_code("start", options.start, options.checkpoint))

        def own(problem: Problem) -> Design:
            with torch.inference_mode(False):  # The user's code may differentiate.
                return method(problem.with_options(max_iterations=None))

        return own
    if options.start_name != "network":
        return None

    def ours(problem: Problem) -> Design:
        source, stored = problem.training, open_checkpoint(options.checkpoint)
        network: Any = frozen_network(stored, source.device, source.dtype)
        return Design.given(problem.response.of_diagonal(network.unprojected(problem)))

    return ours
