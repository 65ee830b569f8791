"""A sweep's keys and values in words, with their units."""

import json
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from torchstar.problem.parts import METHODS, PROTOCOLS

_UNITS = {
    "dbm": "dBm",
    "db": "dB",
    "deg": "degrees",
    "m": "m",
    "hz": "Hz",
    "ghz": "GHz",
    "position": "m",
    "spacing": "wavelengths",
    "coherence_symbols": "symbols",
    "pilot_symbols": "symbols",
    "target_rate": "bit/s/Hz",
    "outage": "bit/s/Hz",
}
_NOUNS = {
    "elements": "number of surface elements",
    "antennas": "number of antennas",
    "rows": "rows of elements",
    "columns": "columns of elements",
    "power": "transmit power",
    "pilot": "pilot power",
    "noise": "noise power",
    "amplifier": "active surface's budget",
    "amplifier_gain": "elements' largest gain",
    "amplifier_noise": "amplifiers' noise power",
    "carrier": "carrier frequency",
    "coherence_symbols": "coherence length",
    "pilot_symbols": "pilot length",
    "rician": "Rician factor",
    "spread": "angular spread",
    "kappa_bs": "base-station distortion",
    "kappa_ue": "users' distortion",
    "phase_concentration": "phase-noise concentration",
    "gain_at_1m": "gain at 1 m",
    "outage": "outage threshold",
    "states": "element",
    "starts": "number of starts",
    "max_iterations": "iteration limit",
    "coupled": "phases",
    "reciprocal": "circuit",
    "instantaneous": "design",
}
_RATES = {"max_min": "minimum user rate", "sum_rate": "weighted sum rate"}
_OWNERS = {"base_station": "base station", "direct": "direct link"}
_COUNTED = {"elements": "elements", "antennas": "antennas", "rows": "rows", "columns": "columns"}
_VALUES = {
    "method": {name: method.summary for name, method in METHODS.items()},
    "protocol": {name: part.summary.capitalize() for name, part in PROTOCOLS.items()}
    | {name: METHODS[name].summary for name in PROTOCOLS if name in METHODS},
    "objective": {
        "auto": "Default objective",
        "gaussian": "Gaussian equivalent",
        **{
            name: METHODS[name].summary
            for name in ("cascaded", "cascaded_corrected", "sampled", "delivered")
        },
    },
    "utility": {"max_min": "Minimum rate", "sum_rate": "Sum rate"},
    "precoder": {
        "auto": "Default precoder",
        "optimal": "Optimal precoder",
        "rzf": "RZF",
        "zf": "ZF",
        "mrt": "MRT",
        "mmse": "MMSE",
    },
    "optimizer": {
        "pgam": "PGAM",
        "lbfgs": "L-BFGS",
        "ga": "Genetic algorithm",
        "pgam_paper": "Listed PGAM",
    },
    "start": {name: f"{name.capitalize()} start" for name in ("network", "spectral", "random")},
    "coupled": {"true": "Coupled phases", "false": "Independent phases"},
    "instantaneous": {"true": "Instantaneous CSI", "false": "Statistical CSI"},
    "phase_bits": {"none": "Continuous phases"},
    "states": {"none": "Ideal elements"},
    "surface_model": {"none": "Ideal elements"},
    "group_size": {"none": "Single connected", "1": "Single connected", "all": "Fully connected"},
    "reciprocal": {"true": "Reciprocal", "false": "Non-reciprocal"},
    "pilot_dbm": {"none": "Known channels"},
    "phase_concentration": {"none": "No phase noise"},
    "rician_db": {"none": "Rayleigh fading"},
}


def text_of(value: Any) -> str:
    """A value on an axis, as the command line takes it."""
    if isinstance(value, str):
        return value
    return json.dumps(value).replace('"', "").replace("null", "none")


def is_typed(key: str, value: Any) -> bool:
    """Whether it is a user's own label or name, which is shown as it was typed."""
    named = key in ("curve", "method", "utility", "start", "surface_model")
    return named and isinstance(value, str) and value not in _VALUES.get(key, ())


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _parts(key: str) -> tuple[str, str, str | None]:
    """A dotted key's last name, its meaning with whose it is, and its unit."""
    path, along = key.split("."), ""
    owners: list[str] = []
    if len(path) > 1 and path[-1] in ("0", "1", "2") and path[-2] in ("position", "spacing"):
        along = f" along {'xyz'[int(path.pop())]}"
    *above, name = path
    stem, _, ending = name.rpartition("_")
    unit = _UNITS.get(name) or _UNITS.get(ending)
    noun = stem if stem and ending in _UNITS else name
    for part in above:
        if part.isdecimal():
            owners[-1:] = [f"user {int(part) + 1}"]
        elif part not in ("*", "impairments", "scattering") and name not in _COUNTED:
            owners.append(_OWNERS.get(part, part))
    whose = " ".join(f"{each}'" if each.endswith("s") else f"{each}'s" for each in owners)
    return name, f"{whose} {_NOUNS.get(noun, noun)}{along}".strip().replace("_", " "), unit


def rate_words(utilities: Sequence[str]) -> str:
    """What the rates of curves with these utilities are."""
    return _RATES.get(utilities[0], "rate") if len(utilities) == 1 else "rate"


def value_words(utilities: Sequence[str]) -> str:
    """The same for the values of users' own."""
    name = utilities[0].rpartition(".py:")[2].replace("_", " ")
    return f"Value of {name if len(utilities) == 1 else 'the utility'}"


def axis_words(key: str) -> str:
    """As in `Transmit power (dBm)`."""
    _, words, unit = _parts(key)
    return _capital(words) + (f" ({unit})" if unit else "")


def tick_words(key: str, value: str, one_sided: bool = False) -> str:
    """A value on an axis that says what it is. A `one_sided` surface has no energy to split."""
    if is_typed(key, value):
        return value if key == "curve" else value.rpartition(".py:")[2]
    name = _parts(key)[0]
    if one_sided and value == "es" and name in ("method", "protocol"):
        return "RIS"
    if words := _VALUES.get(name, {}).get(value):
        return words
    return _capital((PurePath(value).stem if name == "states" else value).replace("_", " "))


def legend_words(key: str, value: str, one_sided: bool = False) -> str:
    """A value that stands alone, as in `Transmit power 20 dBm`."""
    name, words, unit = _parts(key)
    if value in _VALUES.get(name, {}) or name == "states" or is_typed(key, value):
        return tick_words(key, value, one_sided)
    if name in _COUNTED:
        return f"{value} {_COUNTED[name]}"
    if name == "group_size":
        return f"Group connected (size {value})"
    if name == "phase_bits":
        return f"{value}-bit phases"
    value = "−" + value[1:] if value.startswith("-") else value.replace("_", " ")
    return _capital(f"{words} {value} {unit}" if unit and value != "none" else f"{words} {value}")
