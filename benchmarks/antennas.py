"""Users with several antennas: the precoder's optimality, a site, and a published 4×4 link."""

import argparse
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.common import hardware, print_table

TWO_ANTENNAS = {"users.*.antennas": 2, "users.*.facing_deg": 90}
_SYSTEMS = ((4, [0, 0, 1, 1], 0.0), (3, [0, 0, 1, 1, 2, 2], 0.0), (4, [0, 0, 0, 1, 2, 2], 0.05))
_SNRS_DB = (-10, 10, 25, 40)


def rates_by_definition(channels: Tensor, beams: Tensor, owner: list[int], kappa: float) -> Tensor:
    """[..., K], with the error vector magnitude `kappa` at both ends."""

    def diagonal(matrices: Tensor) -> Tensor:
        return torch.diag_embed(matrices.diagonal(dim1=-2, dim2=-1))

    sent, rates = beams @ beams.mH, []
    for user in range(max(owner) + 1):
        columns = [column for column, each in enumerate(owner) if each == user]
        own = channels[..., columns]
        received, wanted = own.mH @ sent @ own, own.mH @ beams[..., columns]
        distortion = kappa**2 * (diagonal(received) + own.mH @ diagonal(sent) @ own)
        total = torch.eye(len(columns)) + received + distortion
        rates.append(total.slogdet()[1] - (total - wanted @ wanted.mH).slogdet()[1])
    return torch.stack(rates, -1) / math.log(2)


def searched(
    channels: Tensor, power: Tensor, owner: list[int], kappa: float, utility: str, steps: int = 900
) -> Tensor:
    """The best utility [...] that Adam finds on free beams from 12 starts, at each `power`."""
    rng = torch.Generator().manual_seed(0)
    free = torch.randn(12, *channels.shape, dtype=channels.dtype, generator=rng).requires_grad_()
    sent = torch.rand(free[..., :1, :].shape, generator=rng) < 0.8
    sent[:6] = True
    if utility == "max_min":  # Each user has one stream.
        sent = torch.tensor([column == owner.index(user) for column, user in enumerate(owner)])

    def rates(level: Tensor) -> Tensor:
        beams = free * sent + 1e-30
        beams = beams * (level.sqrt() / torch.linalg.matrix_norm(beams))[..., None, None]
        return rates_by_definition(channels, beams, owner, kappa)

    optimizer = torch.optim.Adam([free], betas=(0.9, 0.99))
    for share in np.linspace(0, 1, steps):
        optimizer.param_groups[0]["lr"] = 0.3 * 1e-3**share
        each = rates(power.minimum(10 * (power / 10) ** min(1, 2 * share)))  # The SNR rises slowly.
        if utility == "max_min":
            each = -(each * (-20 * 50**share / each.detach().mean(-1, True))).logsumexp(-1)
        optimizer.zero_grad()
        (-each.sum()).backward()
        optimizer.step()
    each = rates(power).detach()
    return (each.sum(-1) if utility == "sum_rate" else each.amin(-1)).amax(0)


def precoder_rows(count: int) -> Iterator[list[object]]:
    power = 10 ** (torch.tensor(_SNRS_DB, dtype=torch.float64) / 10).view(-1, 1).expand(-1, count)
    for antennas, owner, kappa in _SYSTEMS:
        shape, rng = (*power.shape, antennas, len(owner)), torch.Generator().manual_seed(7)
        channels = torch.randn(shape, dtype=torch.complex128, generator=rng)
        for utility in ("sum_rate", "max_min"):
            ours = torchstar.optimal_precoder(
                channels, power, owner=owner, utility=utility, kappa_bs=kappa, kappa_ue=kappa
            )
            least = (ours.rate / searched(channels, power, owner, kappa, utility)).amin(-1)
            yield [antennas, np.bincount(owner).tolist(), kappa, utility, *least.tolist()]


def _timed(source: Any, **options: Any) -> list[float]:
    began = time.process_time()
    solution = torchstar.solve(source, utility="sum_rate", **options)
    assert solution.simulated_rate_error is not None
    return [float(solution.rate), float(solution.simulated_rate_error), time.process_time() - began]


def street_rows(seeds: int) -> Iterator[list[object]]:
    torchstar.solve("street", utility="sum_rate", starts=1, samples=2)  # loads the code
    for seed in range(seeds):
        one, two = (_timed("street", overrides=each, seed=seed) for each in (None, TWO_ANTENNAS))
        yield [seed, one[0], *two, two[2] / one[2]]


def published_link(count: int) -> torchstar.LinkSet:
    """From snowztail/channel-shaping-using-beyond-diagonal-reconfigurable-intelligent-surface."""
    rng = np.random.default_rng(0)

    def rayleigh(gain_db: float, *shape: int) -> np.ndarray:
        return rng.normal(0, (10 ** (gain_db / 10) / 2) ** 0.5, (count, *shape, 2)) @ [1, 1j]

    return torchstar.links_from_arrays(
        rayleigh(-54, 4, 128),
        rayleigh(-46, 4, 128),
        direct_link=rayleigh(-65, 4, 4),
        side="r",
        noise_dbm=-45,
        power_dbm=30,
        bs_link_axes="SMN",
        user_link_axes="SRN",
        direct_link_axes="SRM",
    )


def alternation(problem: torchstar.Problem) -> Iterator[Tensor]:
    """Water-filling, then each element's best phase in turn, until the rate stops rising."""
    first, second, direct = (link[:, 0] for link in problem.links())
    surfaces, system, last = problem.random(), problem.system, 0.0
    phases, identity = surfaces[:, 1], torch.eye(second.shape[1])
    while True:
        channels = direct.mT + (first * phases.unsqueeze(1)) @ second.mT
        best = torchstar.optimal_precoder(channels, system.power, owner=system.owner)
        if best.rate.mean() < last * (1 + 1e-4):
            return
        beams, last = best.precoders * best.powers.sqrt().unsqueeze(1), float(best.rate.mean())
        arriving, link = beams.mH @ first, beams.mH @ channels
        for element, phase in enumerate(phases.T):
            path = arriving[..., element, None] * second[:, None, :, element]
            rest = link - phase.view(-1, 1, 1) * path
            fixed = identity + rest @ rest.mH + path @ path.mH
            phase.copy_(
                torch.linalg.solve(fixed, path @ rest.mH).diagonal(0, 1, 2).sum(-1).sgn().conj()
            )
            link = rest + phase.view(-1, 1, 1) * path
        yield surfaces


def link_rows(count: int, groups: list[int]) -> Iterator[list[object]]:
    links, options = published_link(count), {"protocol": "reflect", "instantaneous": True}
    yield ["element by element", 1, *_timed(links, method=alternation, **options)]
    for size in groups:
        yield ["torchstar", size, *_timed(links, group_size=size, **options)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["precoder", "street", "link"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--channels", type=int, default=100, help="of the 4×4 link")
    parser.add_argument("--groups", type=int, nargs="+", default=[1, 4, 128])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(f"{hardware()}; one thread")
    if "precoder" in arguments.only:
        print("\nOur rate over an independent search's, on the worst of 10 channels")
        header = ["M", "antennas", "κ", "utility", *(f"{each} dB" for each in _SNRS_DB)]
        print_table(header, precoder_rows(10))
    if "street" in arguments.only:
        header = ["seed", "one antenna", "two", "error", "CPU s", "time over that with one"]
        print_table(header, street_rows(arguments.seeds))
    if "link" in arguments.only:
        header = ["method", "group size", "rate", "error", "CPU s"]
        print_table(header, link_rows(arguments.channels, arguments.groups))


if __name__ == "__main__":
    main()
