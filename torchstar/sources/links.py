"""Link sets: snapshots of the channel's links, which stand for their own distribution."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.sources.source import Source
from torchstar.sources.units import watts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinkSet(Source):
    """S snapshots of h_k = d_k + G·(φ ∘ q_k), in linear amplitudes with their path loss.

    Make one with `load`, `links_from_arrays` or `draw`. Phase noise is not in the links: it is
    drawn when they are used. With F > 1 subcarriers, each link has the axis F after S.

    Attributes:
        noise_dbm: the noise power.
        carrier_ghz: the carrier frequency, if it is known. It picks the rows of a table of states.
        frequencies_ghz: that of each of the F subcarriers, if they are known.
        side, power, priority, weight, kappa_bs, kappa_ue, phase_concentration: as in `Statistics`.
    """

    # A link that is the same along S or F has length 1 there.
    first_hop: Tensor  # G, [S or 1, F or 1, M, N]
    second_hop: Tensor  # q_k, [S or 1, F or 1, K, N]
    direct_hop: Tensor | None  # d_k, [S or 1, F or 1, K, M]
    extent: tuple[int, int]  # S and F
    noise_dbm: float
    carrier_ghz: float | None = None
    frequencies_ghz: tuple[float, ...] | None = None
    # If the axes were guessed and fit with the elements first too, the options that say so.
    other_layout: str = ""

    def _whole(self, link: Tensor) -> Tensor:
        return link.expand(*self.extent, -1, -1).squeeze(1)

    @property
    def bs_link(self) -> Tensor:
        """G, complex [S, M, N]."""
        return self._whole(self.first_hop)

    @property
    def user_link(self) -> Tensor:
        """q_k, complex [S, K, N]."""
        return self._whole(self.second_hop)

    @property
    def direct_link(self) -> Tensor | None:
        """d_k, complex [S, K, M]; None if no user has one."""
        return None if self.direct_hop is None else self._whole(self.direct_hop)

    @property
    def snapshots(self) -> int:
        return self.extent[0]

    @property
    def subcarriers(self) -> int:
        return self.extent[1]

    @property
    def antennas(self) -> int:
        return self.first_hop.shape[-2]

    @property
    def elements(self) -> int:
        return self.first_hop.shape[-1]

    @property
    def kind(self) -> str:
        return "links"

    @property
    def has_direct_links(self) -> bool:
        return self.direct_hop is not None

    @property
    def noise_watts(self) -> float:
        return watts(self.noise_dbm)


def at_pairs(link: Tensor, snapshot: Tensor, subcarrier: Tensor) -> Tensor:
    """A link [S or 1, F or 1, ·, ·] at I pairs, [I, ·, ·]; [1, ·, ·] if it never changes."""
    snapshots, subcarriers = link.shape[:2]
    if snapshots == subcarriers == 1:
        return link[0]
    return link[snapshot if snapshots > 1 else 0, subcarrier if subcarriers > 1 else 0]


def spaced_pairs(
    extent: tuple[int, ...], count: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Up to `count` pairs of a snapshot and a subcarrier, spread over both."""
    snapshots, subcarriers = extent
    count = min(count, snapshots * subcarriers)
    steps = torch.arange(count, device=device)
    # Even steps through all pairs could meet the same subcarrier every time.
    return steps * snapshots // count, (
        steps * subcarriers // min(count, subcarriers)
    ) % subcarriers


def snapshots_of(links: LinkSet, part: slice) -> LinkSet:
    def cut(link: Tensor) -> Tensor:
        return link if len(link) == 1 else link[part]

    return replace(
        links,
        first_hop=cut(links.first_hop),
        second_hop=cut(links.second_hop),
        direct_hop=None if links.direct_hop is None else cut(links.direct_hop),
        extent=(len(range(links.snapshots)[part]), links.subcarriers),
    )


def held_out(snapshots: int, share: float) -> int:
    """How many of the last snapshots are kept from the design. One at least is left for it."""
    return min(snapshots - 1, max(round(share * snapshots), int(share > 0)))
