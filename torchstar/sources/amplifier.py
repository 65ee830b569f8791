"""An active surface's keys as an `Amplifier`, and the levels that no such surface can have."""

import math
import warnings

from torch import Tensor

from torchstar.errors import InputError
from torchstar.scenario.schema import AmplifierKeys
from torchstar.sources.source import Amplifier
from torchstar.sources.units import watts
from torchstar.tensors import power_of

_LOSSLESS_DB = -10  # No real link to or from one element has a mean gain above this.


def _dbm(power: float) -> float:
    return 10 * math.log10(power) + 30


def require_headroom(amplifier: Amplifier, total_gain: float, when: str, fix: str) -> None:
    """Refuse elements whose gains add up to `total_gain`, if their own noise exceeds the budget."""
    if (noise := amplifier.noise * total_gain) >= amplifier.budget:
        raise InputError(
            f"amplifier_dbm: {when} the elements' own noise is {_dbm(noise):.1f} dBm, which "
            f"exceeds the budget of {_dbm(amplifier.budget):g} dBm; raise that, lower "
            f"amplifier_noise_dbm, or {fix}"
        )


def amplifier_of(keys: AmplifierKeys, noise_dbm: float, elements: int) -> Amplifier | None:
    """None without any of the `keys`. `noise_dbm` is the users' noise."""
    if not keys.active:
        return None
    amplifier = Amplifier(
        noise=watts(noise_dbm if keys.amplifier_noise_dbm is None else keys.amplifier_noise_dbm),
        budget=math.inf if keys.amplifier_dbm is None else watts(keys.amplifier_dbm),
        gain=math.inf if keys.amplifier_gain_db is None else 10 ** (keys.amplifier_gain_db / 10),
    )
    require_headroom(amplifier, elements, "even at a gain of 1", "use fewer elements")
    return amplifier


def keys_of(amplifier: Amplifier | None) -> dict[str, float]:
    """Those that give this `amplifier` again."""
    if amplifier is None:
        return {}
    levels = _dbm(amplifier.budget), 10 * math.log10(amplifier.gain), _dbm(amplifier.noise)
    named = zip(AmplifierKeys.model_fields, levels, strict=True)
    return {name: round(level, 10) for name, level in named if math.isfinite(level)}


def warn_of_lossless_link(bs_link: Tensor, user_link: Tensor) -> None:
    """A passive surface sees only the product of its links, so files often scale them freely."""
    names = ("bs_link", "user_link")
    for name, other, link in zip(names, names[::-1], (bs_link, user_link), strict=True):
        if (gain_db := 10 * float(power_of(link).mean().log10())) > _LOSSLESS_DB:
            warnings.warn(
                f"{name} has a mean gain of {gain_db:.1f} dB, so its path loss seems to have been "
                f"put into {other}; an active surface's noise and output are wrong unless each "
                "link has its own true amplitude",
                stacklevel=3,
            )
