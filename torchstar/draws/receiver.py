"""The pilots that a base station receives over channels that it does not know."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.pilots import PilotNoise, Sounding
from torchstar.errors import InputError
from torchstar.tensors import power_of

_ROUNDING = 1e-4
# A method holds the receiver, so the true channels are kept where its attributes do not lead.
_CHANNELS: "WeakKeyDictionary[PilotReceiver, Draws]" = WeakKeyDictionary()


def per_element(draws: Draws) -> Tensor:
    """Each user's channel through each element, [..., S, K, M, N], of draws with their whole G."""
    assert draws.first_hop is not None
    user_links = draws.user_links * draws.amplitude[..., None, :, None]
    return draws.first_hop.unsqueeze(-3) * user_links.unsqueeze(-2)


class PilotReceiver:
    """For a batch [B] of `channels` with their whole G. It counts the patterns that it is shown."""

    def __init__(self, channels: Draws, sounding: Sounding, rng: torch.Generator) -> None:
        _CHANNELS[self] = channels
        self.count, self._patterns = len(channels.user_links), 0
        self._sounding, self._rng = sounding, rng

    @property
    def patterns(self) -> int:
        return self._patterns

    def receive(self, patterns: Tensor) -> Tensor:
        """y_k [B, T, F, M, K] under `patterns` [T, 2, N] or [B, T, 2, N]."""
        if patterns.dim() < 3 or patterns.shape[:-3] not in ((), (self.count,)):
            raise InputError(
                f"got shape {tuple(patterns.shape)}; give [T, 2, N] or [{self.count}, T, 2, N]"
            )
        if (most := float(power_of(patterns.detach()).sum(-2).max())) > 1 + _ROUNDING:
            raise InputError(
                f"an element gives out {most:.4g} times the energy that it receives; keep "
                "|transmission|² + |reflection|² ≤ 1, as problem.project does"
            )
        draws, lead = _CHANNELS[self], "b" * (patterns.dim() == 4)
        own = draws.mask[0] @ patterns
        channels = torch.einsum(f"bfkmn,{lead}tkn->btfmk", per_element(draws), own)
        if draws.direct is not None:
            channels = channels + draws.direct.unsqueeze(1)
        self._patterns += patterns.shape[-3]
        flat = channels.flatten(0, 2)
        return self._sounding.received(flat, PilotNoise.like(flat, self._rng)).view_as(channels)
