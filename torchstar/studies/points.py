"""One point of a sweep's `method` axis. Every method is scored on the same draws or snapshots."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchstar.api import evaluate, solve
from torchstar.optimizers.solution import Evaluation
from torchstar.precoders.budget import sinr_of
from torchstar.solver.options import HOLDOUT, SIMULATION_SAMPLES
from torchstar.sources.links import LinkSet, held_out, snapshots_of
from torchstar.sources.source import Source
from torchstar.studies.methods import options_of

_SCORING = ("utility", "precoder", "samples", "seed")


def _scored_part(source: Source, options: Mapping[str, Any]) -> Source:
    """Of a link set, the snapshots that a fixed surface is scored on."""
    if not isinstance(source, LinkSet) or options["instantaneous"]:
        return source
    share = HOLDOUT if options["holdout"] is None else options["holdout"]
    return snapshots_of(source, slice(-held_out(source.snapshots, share), None))


def _without_surface(source: Source, options: Mapping[str, Any]) -> Evaluation:
    if not source.has_direct_links:
        warnings.warn("no user has a direct link, so without a surface the rate is 0", stacklevel=2)
    nothing = torch.zeros(2, source.elements, dtype=source.dtype.to_complex(), device=source.device)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this surface gives")
        scoring = {key: options[key] for key in _SCORING}
        return evaluate(_scored_part(source, options), nothing, objective="delivered", **scoring)


def by_method(name: str, source: Source, given: Mapping[str, Any]) -> Evaluation:
    """Its rate is the delivered one, whatever it was designed for."""
    given = {**given, "samples": given["samples"] or SIMULATION_SAMPLES}
    if name == "no_surface":
        return _without_surface(source, given)
    met = _scored_part(source, given) if name == "instantaneous" else source
    result = solve(met, **options_of(name, source, given))
    assert result.simulated_rate is not None
    assert result.rate_scale is not None
    return replace(result, sinr=sinr_of(result.simulated_rate / result.rate_scale))
