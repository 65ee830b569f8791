"""Power levels, and the checks that find a wrong unit."""

import math
import warnings

from torch import Tensor

from torchstar.errors import InputError
from torchstar.sources.source import user_name

# Beyond this P·ρ, in either direction, a unit is wrong, and float32 could not hold the result.
_RANGE_DB = 200
# No real link has all its users below the first at best, or above the second at worst.
_LOWEST_DB, _HIGHEST_DB = -30, 100


def watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)


def _likely_unit(noise_dbm: float, low: bool) -> str:
    if 0 < noise_dbm < 1e-2:
        meant = 10 * math.log10(noise_dbm) + 30
        return f"noise_dbm is {noise_dbm:g}, which looks like watts; that would be {meant:.1f} dBm"
    if low and noise_dbm > 40:
        return f"noise_dbm is {noise_dbm:g}, which looks like a lost minus sign"
    if low:
        return "check that noise and power are in dBm, and that no path loss is counted twice"
    return "check that noise and power are in dBm, and that gains hold their path loss"


def check_snr(
    gain: Tensor, noise_dbm: float, power_dbm: float, antennas: int, elements: int
) -> None:
    """Refuse or flag levels that no link has. `gain` [K] is for each element, over the noise."""
    for index, snr in enumerate((10 * gain.log10() + power_dbm - 30).tolist()):
        if not abs(snr) <= _RANGE_DB:
            raise InputError(
                f"{user_name(index)} has {'zero gain: ' * (snr < 0)}an SNR of {snr:.0f} dB per "
                "element; check its path gain or position, and the units of power and noise"
            )
    warn_of_unreal_snr(gain, noise_dbm, power_dbm, antennas, elements)


def warn_of_unreal_snr(
    gain: Tensor, noise_dbm: float, power_dbm: float, antennas: int, elements: int
) -> None:
    snr_db = (10 * gain.log10() + power_dbm - 30).tolist()
    best = max(snr_db) + 10 * math.log10(antennas * elements**2)
    worst = min(snr_db) + 10 * math.log10(antennas * elements)
    if (low := best < _LOWEST_DB) or worst > _HIGHEST_DB:
        level = f"at most {best:.0f}" if low else f"at least {worst:.0f}"
        warnings.warn(
            f"every user's SNR is {level} dB, which no real link has; "
            f"{_likely_unit(noise_dbm, low)}",
            stacklevel=2,
        )
