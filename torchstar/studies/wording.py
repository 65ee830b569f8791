"""A sweep's keys and values in words, with their units."""

from collections.abc import Sequence
from pathlib import PurePath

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
    "pilot_dbm": {"none": "Known channels"},
    "phase_concentration": {"none": "No phase noise"},
    "rician_db": {"none": "Rayleigh fading"},
}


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
    name = utilities[0].rpartition(":")[2].replace("_", " ")
    return f"Value of {name if len(utilities) == 1 else 'the utility'}"


def axis_words(key: str) -> str:
    """As in `Transmit power (dBm)`."""
    _, words, unit = _parts(key)
    return _capital(words) + (f" ({unit})" if unit else "")


def tick_words(key: str, value: str) -> str:
    """A value on an axis that says what it is."""
    name = _parts(key)[0]
    if words := _VALUES.get(name, {}).get(value):
        return words
    if name == "states":
        value = PurePath(value).stem
    elif name == "utility":
        value = value.rpartition(":")[2]
    return _capital(value.replace("_", " "))


def legend_words(key: str, value: str) -> str:
    """A value that stands alone, as in `Transmit power 20 dBm`."""
    name, words, unit = _parts(key)
    if value in _VALUES.get(name, {}) or name in ("states", "utility", "method"):
        return tick_words(key, value)
    if name in _COUNTED:
        return f"{value} {_COUNTED[name]}"
    if name == "phase_bits":
        return f"{value}-bit phases"
    value = "−" + value[1:] if value.startswith("-") else value.replace("_", " ")
    return _capital(f"{words} {value} {unit}" if unit and value != "none" else f"{words} {value}")
