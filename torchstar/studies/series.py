"""What the paper's figures show: the series to compute, and the panels that they go into."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

STARTS = 5
STEP_RULES = {"pgam": "default steps", "pgam_paper": "paper's listing"}
COHERENCE = 400  # symbols
NET_ICSI = f"I-CSI, κ_BS = 0, net of pilots ({COHERENCE} symbols)"
_POWERS, _KAPPAS, _CONCENTRATIONS = (20, 0), (0, 0.05, 0.1), (8, 2, 0)
_UNCORRELATED = {"base_station.scattering": "uncorrelated", "users.*.scattering": "uncorrelated"}


@dataclass(frozen=True)
class Series:
    label: str  # in the CSV file
    overrides: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] | None = field(default_factory=dict)  # None for instantaneous CSI


@dataclass(frozen=True)
class View:
    """One panel: what its legend calls each of its series, and whether it has their predictions."""

    heading: str
    labels: dict[str, str]
    predicted: bool = True


def _distortion(at_bs: float, at_ue: float) -> dict[str, Any]:
    return {"impairments.kappa_bs": at_bs, "impairments.kappa_ue": at_ue}


def _powers_and_distortions(baseline: str, name: str) -> Iterator[Series]:
    for power, kappa in ((power, kappa) for power in _POWERS for kappa in _KAPPAS):
        overrides = {"power_dbm": power, **_distortion(kappa, kappa)}
        yield Series(f"ES, {power} dBm, κ = {kappa}", overrides)
        yield Series(f"{name}, {power} dBm, κ = {kappa}", overrides, {"protocol": baseline})


def _benchmarks() -> Iterator[Series]:
    for kappa in _KAPPAS:
        yield Series(f"ES, κ_BS = {kappa}", _distortion(kappa, 0))
        yield Series(f"MS, κ_BS = {kappa}", _distortion(kappa, 0), {"protocol": "ms"})
    ideal = _distortion(0, 0)
    yield Series("MS by rounding, κ_BS = 0", ideal, {"protocol": "ms_rounded"})
    yield Series("conventional RIS, κ_BS = 0", ideal, {"protocol": "conventional"})
    yield Series("GA, κ_BS = 0", ideal, {"optimizer": "ga", "start": "random"})
    yield Series("I-CSI, κ_BS = 0", ideal, None)


def _phase_noises() -> Iterator[Series]:
    quiet = {**_distortion(0, 0), "impairments.phase_concentration": None}
    yield Series("correlated, ideal", quiet)
    for value in _CONCENTRATIONS:
        noisy = quiet | {"impairments.phase_concentration": value}
        yield Series(f"correlated, phase concentration {value}", noisy)
    yield Series("uncorrelated, ideal", quiet | _UNCORRELATED)
    distorted = quiet | _distortion(0.05, 0.05)
    yield Series("correlated, κ = 0.05", distorted)
    yield Series("uncorrelated, κ = 0.05", distorted | _UNCORRELATED)


SERIES = {
    3: lambda: _powers_and_distortions("ms", "MS"),
    4: _benchmarks,
    5: lambda: _powers_and_distortions("conventional", "conventional"),
    6: _phase_noises,
}


def _by_power(baseline: str, words: str) -> list[View]:
    return [
        View(
            f"Transmit power {power} dBm, distortion $\\kappa$",
            {
                f"{name}, {power} dBm, κ = {kappa}": f"{said}, $\\kappa$ = {kappa}"
                for name, said in (("ES", "ES"), (baseline, words))
                for kappa in _KAPPAS
            },
        )
        for power in _POWERS
    ]


VIEWS = {
    2: [
        View(name.capitalize(), {f"start {n}, {name}": f"Start {n}" for n in range(1, STARTS + 1)})
        for name in STEP_RULES.values()
    ],
    3: _by_power("MS", "MS"),
    4: [
        View(
            "Base-station distortion $\\kappa$",
            {
                f"{name}, κ_BS = {kappa}": f"{name}, $\\kappa$ = {kappa}"
                for name in ("ES", "MS")
                for kappa in _KAPPAS
            },
        ),
        View(
            "Benchmarks, ideal hardware",
            {
                "ES, κ_BS = 0": "ES by gradient ascent",
                "GA, κ_BS = 0": "ES by genetic algorithm",
                "conventional RIS, κ_BS = 0": "Conventional RIS",
                "MS by rounding, κ_BS = 0": "MS by rounding",
            },
        ),
        View(
            "Delivered by ES, ideal hardware",
            {
                "ES, κ_BS = 0": "Statistical CSI",
                "I-CSI, κ_BS = 0": "Instantaneous CSI, from pilots",
                NET_ICSI: f"The same, net ({COHERENCE}-symbol blocks)",
            },
            predicted=False,
        ),
    ],
    5: _by_power("conventional", "Conventional"),
    6: [
        View(
            "Phase noise, with correlation",
            {"correlated, ideal": "No phase noise"}
            | {
                f"correlated, phase concentration {n}": f"Concentration {n}"
                for n in _CONCENTRATIONS
            },
        ),
        View(
            "Correlation, and distortion $\\kappa$",
            {
                f"{name}, {case}": f"{name.capitalize()}, $\\kappa$ = {kappa}"
                for case, kappa in (("ideal", 0), ("κ = 0.05", 0.05))
                for name in ("correlated", "uncorrelated")
            },
        ),
    ],
}
