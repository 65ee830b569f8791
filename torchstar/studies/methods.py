"""The table of methods that `compare` and a sweep's `method` axis share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchstar.errors import InputError
from torchstar.solver.options import AUTO, HOLDOUT, Options, default_objective, is_own
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.sources.source import Source
from torchstar.warmstart.checkpoint import NAMED, load_network

GENERATIONS_ON_DRAWS = 100  # To converge, the GA would need hours of simulation.


@dataclass(frozen=True)
class Method:
    """What a legend calls it, and the options of `solve` that it sets. The rest are the user's."""

    words: str
    options: dict[str, Any] = field(default_factory=dict)
    compared: bool = True  # by default


METHODS = {
    "pgam": Method("PGAM, random start", {"start": "random", "starts": 1}),
    "pgam_spectral": Method("PGAM, spectral start", {"start": "spectral", "starts": 1}),
    "pgam_network": Method("PGAM, network start", {"start": "network", "starts": 1}),
    "lbfgs": Method("L-BFGS", {"optimizer": "lbfgs", "starts": 1}),
    "ga": Method("Genetic algorithm", {"optimizer": "ga", "start": "random"}),
    "cascaded": Method("Cascaded equivalent", {"objective": "cascaded", "optimizer": "lbfgs"}),
    "cascaded_corrected": Method(
        "Corrected equivalent", {"objective": "cascaded_corrected", "optimizer": "lbfgs"}
    ),
    "sampled": Method("Frozen draws", {"objective": "sampled", "optimizer": "lbfgs"}),
    "delivered": Method("Fresh draws", {"objective": "delivered"}),
    "site_one_pass": Method("Site network", {"objective": "delivered", "max_iterations": 0}),
    "site_ascent": Method("Site network, then ascent", {"objective": "delivered", "starts": 1}),
    "ms": Method("Mode switching", {"protocol": "ms"}),
    "ms_rounded": Method("Rounded modes", {"protocol": "ms_rounded"}),
    "ts": Method("Time switching", {"protocol": "ts"}),
    "conventional": Method("Conventional RIS", {"protocol": "conventional"}),
    "random": Method("Random surface", {"start": "random", "max_iterations": 0}),
    "no_surface": Method("No surface"),
    "icsi": Method("Instantaneous CSI, from pilots"),
    "es": Method("Energy splitting", {"protocol": "es"}, compared=False),
    "instantaneous": Method(
        "Instantaneous CSI", {"instantaneous": True, "holdout": None}, compared=False
    ),
}


def networks(source: Source, checkpoint: Path | str | None) -> tuple[Any, Any]:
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


def options_of(name: str, source: Source, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `solve` for a method: its own, over those `given`."""
    own = METHODS[name].options
    options, at_site = {**given, **own}, name.startswith("site")
    if at_site or options["checkpoint"]:
        general, site = networks(source, options["checkpoint"])
        if at_site and site is None:
            raise InputError(
                f"{name}: no network was trained for this site; give one as --checkpoint"
            )
        by_network = options.get("start", "network") == "network"
        options["checkpoint"] = site if at_site else general if by_network else None
    if options.get("instantaneous") and not is_own(options["utility"]):
        if name == "instantaneous" or options["objective"] == AUTO:
            options["objective"] = "sampled"
        if name == "instantaneous" and options["optimizer"] == "pgam":
            options["optimizer"] = "lbfgs"  # It ends where PGAM does, in about half the time.
    if options["objective"] == AUTO:
        options["objective"] = default_objective(
            source.is_classic, options["utility"], options["precoder"]
        )
    if OBJECTIVES[options["objective"]].stochastic and "optimizer" in own:
        options["objective"] = "sampled"
    if OBJECTIVES[options["objective"]].drawn and name == "ga":
        options["max_iterations"] = options.get("max_iterations") or GENERATIONS_ON_DRAWS
    return options


def problem_of(source: Source, options: Mapping[str, Any]) -> Problem:
    """For what is scored without `solve`. It holds out the snapshots that `solve` would."""
    settled = {**options, "instantaneous": False}
    if source.snapshots and options["holdout"] is None and not options.get("instantaneous"):
        settled["holdout"] = HOLDOUT
    return Problem.of(source, Options(**settled))
