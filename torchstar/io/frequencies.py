"""The frequencies in a table of states, and the one among them that is a source's carrier."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from torchstar.errors import InputError
from torchstar.io.tables import TableRow
from torchstar.scenario.schema import LIGHT_SPEED, Scenario
from torchstar.sources.drops import example_of
from torchstar.sources.links import LinkSet
from torchstar.sources.source import Source

_TOLERANCE = 0.02  # of the carrier
_IN_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_UNIT = "[kmgt]?hz"
_NAME = re.compile(rf"(.*_)?freq[a-z]*(_.*)?|((f|fc|carrier)(_in)?_?)?{_UNIT}|fc?")


def frequency_name(names: Iterable[str]) -> str | None:
    """The column or variable that holds the frequency, such as `freq_ghz` or `f_hz`.

    A resonant or cut-off frequency is a property of the state, and does not count.
    """
    found = [
        name
        for name in sorted(names)
        if _NAME.fullmatch(name) and not re.search(r"(^|_)(res|cut|offset|shift)", name)
    ]
    found = [name for name in found if "freq" in name] or found
    if len(found) > 1:
        raise InputError(f"both {found[0]} and {found[1]} may be the frequency; keep one")
    return found[0] if found else None


def in_ghz(name: str, values: np.ndarray, units: Sequence[str] = ()) -> np.ndarray | None:
    """The frequencies, by their own `units` or by the one in their `name`.

    None for a single frequency without a unit, which leaves nothing to choose or to check.
    """
    named = re.search(rf"(?:^|_|freq|frequency|fc?|carrier)({_UNIT})(?:_|$)", name)
    scales = [_IN_GHZ.get(unit or (named[1] if named else "")) for unit in units or [""]]
    if None not in scales:
        return values * np.array(scales)
    if np.ptp(values) == 0:
        return None
    raise InputError(
        f"{name} holds several frequencies and has no unit; name it freq_ghz or freq_hz"
    )


def frequencies_in(rows: Sequence[TableRow]) -> np.ndarray | None:
    """Each row's frequency in GHz, if the table states it."""
    name = frequency_name(rows[0].cells)
    if name is None or not any(row.cells[name] for row in rows):
        return None
    units = [re.search(f"({_UNIT})?$", row.cells[name].lower()) for row in rows]
    values = np.array([row.number(name, _UNIT) for row in rows])
    return in_ghz(name, values, [unit[0] if unit else "" for unit in units])


def carriers_of(source: Source | None) -> list[float]:
    """In GHz, one for each scenario of a batch. Empty if any is unknown.

    That of links which state only their band is its middle subcarrier.
    """
    if source is not None and isinstance(links := example_of(source), LinkSet):
        if links.carrier_ghz is not None:
            return [links.carrier_ghz]
        band = sorted(links.frequencies_ghz or ())
        return band[len(band) // 2 :][:1]
    origin = None if source is None else source.origin
    carriers = []
    for each in origin if isinstance(origin, list) else [origin]:
        if each and "scenario" in each:
            keys = {key: each["scenario"].get(key) for key in ("wavelength_m", "carrier_ghz")}
            carriers.append(LIGHT_SPEED / Scenario.model_construct(**keys).wavelength / 1e9)
        elif each and "carrier_ghz" in each:
            carriers.append(each["carrier_ghz"])
        else:
            return []
    return carriers


def band_of(source: Source) -> list[float]:
    """Each subcarrier's frequency in GHz, which for only one is the carrier. Empty if unknown."""
    if frequencies := getattr(example_of(source), "frequencies_ghz", None):
        return list(frequencies)
    carriers = list(set(carriers_of(source)))
    return carriers if len(carriers) == source.subcarriers == 1 else []


def _span(frequencies: np.ndarray) -> str:
    known = np.unique(frequencies)
    if len(known) > 4:
        return f"{len(known):,} frequencies from {known[0]:g} to {known[-1]:g} GHz"
    return ", ".join(f"{each:g}" for each in known) + " GHz"


def at_carrier(frequencies: np.ndarray, carriers: Sequence[float]) -> np.ndarray:
    """The indices of the `frequencies` [rows] that are nearest to the carrier. All are in GHz."""
    frequencies = frequencies.round(9)  # 3500 MHz is 3.5 GHz, to the last bit.
    held = f"it holds states at {_span(frequencies)}"
    if not carriers and np.ptp(frequencies):
        raise InputError(
            f"{held}, and the source's carrier is unknown; add --set carrier_ghz=VALUE, or keep "
            "one frequency"
        )
    nearest = set()
    for carrier in carriers or frequencies[:1]:
        nearest.add(found := frequencies[np.abs(frequencies - carrier).argmin()])
        if not abs(found - carrier) <= (_TOLERANCE + 1e-12) * carrier:
            raise InputError(
                f"{held}, more than {_TOLERANCE:.0%} from the source's carrier of {carrier:.4g} "
                "GHz; give states at the carrier, or change it with --set carrier_ghz=VALUE"
            )
    if len(nearest) > 1:
        raise InputError(f"{held}, and this batch needs several of them; solve each carrier apart")
    return np.flatnonzero(frequencies == nearest.pop())
