"""Link sets: snapshots of the channel's links, which stand for their own distribution."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchstar.sources.source import Source
from torchstar.sources.units import watts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinkSet(Source):
    """S snapshots of h_k = d_k + G·(φ ∘ q_k), in linear amplitudes with their path loss.

    Make one with `load`, `links_from_arrays` or `draw`. Phase noise is not in the links: it is
    drawn when they are used.

    Attributes:
        user_link: complex [S, K, N], q_k.
        direct_link: complex [S, K, M], d_k; None if no user has one.
        noise_dbm: the noise power.
        side, power, priority, weight, kappa_bs, kappa_ue, phase_concentration: as in `Statistics`.
    """

    first_hop: Tensor  # G, [S, M, N], or [1, M, N] if it never changes
    user_link: Tensor
    direct_link: Tensor | None
    noise_dbm: float

    @property
    def bs_link(self) -> Tensor:
        """G, complex [S, M, N]."""
        return self.first_hop.expand(self.snapshots, -1, -1)

    @property
    def snapshots(self) -> int:
        return self.user_link.shape[0]

    @property
    def antennas(self) -> int:
        return self.first_hop.shape[1]

    @property
    def elements(self) -> int:
        return self.first_hop.shape[2]

    @property
    def noise_watts(self) -> float:
        return watts(self.noise_dbm)


def snapshots_of(links: LinkSet, part: slice) -> LinkSet:
    return replace(
        links,
        first_hop=links.first_hop if len(links.first_hop) == 1 else links.first_hop[part],
        user_link=links.user_link[part],
        direct_link=None if links.direct_link is None else links.direct_link[part],
    )


def held_out(snapshots: int, share: float) -> int:
    """How many of the last snapshots are kept from the design. One at least is left for it."""
    return min(snapshots - 1, max(round(share * snapshots), int(share > 0)))
