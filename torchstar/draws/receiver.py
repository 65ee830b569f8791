"""The pilots that a base station receives over channels that it does not know."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.pilots import PilotNoise, Sounding
from torchstar.draws.streams import Random, for_link
from torchstar.errors import InputError
from torchstar.tensors import power_of

_ROUNDING = 1e-4
_PATTERNS_AT_ONCE = 8
# A method holds the receiver, so the true channels are kept where its attributes do not lead.
_CHANNELS: "WeakKeyDictionary[PilotReceiver, Draws]" = WeakKeyDictionary()


class PilotReceiver:
    """For a batch [B] of `channels` with their whole G. It counts the patterns that it is shown."""

    def __init__(self, channels: Draws, sounding: Sounding, rng: Random) -> None:
        _CHANNELS[self] = channels
        self.count, self._patterns = len(channels.user_links), 0
        self._sounding, self._rng = sounding, rng

    @property
    def patterns(self) -> int:
        return self._patterns

    def receive(self, patterns: Tensor) -> Tensor:
        """y_k [B, T, F, M, K] under `patterns` [T, 2, N] or [B, T, 2, N]."""
        shape = tuple(patterns.shape)
        if len(shape) < 3 or shape[:-3] not in ((), (self.count,)) or not shape[-3]:
            raise InputError(
                f"got shape {shape}; give [T, 2, N] or [{self.count}, T, 2, N], with T of 1 or more"
            )
        if (most := float(power_of(patterns.detach()).sum(-2).max())) > 1 + _ROUNDING:
            raise InputError(
                f"an element gives out {most:.4g} times the energy that it receives; keep "
                "|transmission|² + |reflection|² ≤ 1, as problem.project does"
            )
        draws = _CHANNELS[self]
        shown = patterns.transpose(0, 1) if patterns.dim() == 4 else patterns.unsqueeze(1)
        # Pattern by pattern would be slow, and all N of them at once would take N² numbers.
        each = [draws.channels(part) for part in shown.split(_PATTERNS_AT_ONCE)]
        channels = torch.cat([one.transpose(0, 1) for one in each], 1)
        # Each call has its own numbers, so a channel's do not depend on the size of its group.
        rng = for_link(self._rng, f"from pattern {self._patterns}")
        self._patterns += patterns.shape[-3]
        flat = channels.flatten(0, 2)
        return self._sounding.received(flat, PilotNoise.like(flat, rng)).view_as(channels)


class SomePilots(PilotReceiver):
    """Those of the `users` [K'] alone. The patterns count for the `whole` receiver."""

    def __init__(self, whole: PilotReceiver, users: Tensor) -> None:
        self.count, self._whole, self._users = whole.count, whole, users

    @property
    def patterns(self) -> int:
        return self._whole.patterns

    def receive(self, patterns: Tensor) -> Tensor:
        return self._whole.receive(patterns)[..., self._users]
