"""User selection: a quick estimate of the sum rate of every subset of a pool of L users.

It only ranks the subsets, so that the best few can be optimised exactly.
"""

import torch
from torch import Tensor

from torchstar.precoders.directions import Directions, Fixed
from torchstar.tensors import power_of

POOL = 8  # users at most: their 255 sets cost about as much as optimising two
_PIECE = 2**18  # sets of all entries that are held at once


def _among(matrices: Tensor, pool: Tensor) -> Tensor:
    return matrices.take_along_dim(pool.unsqueeze(-1), -2).take_along_dim(pool.unsqueeze(-2), -1)


def _errors(system: Tensor) -> Tensor:
    """The diagonals [E, 2^L, L] of the inverses of all principal parts of `system` ≥ I, [E, L, L].

    Gauss-Jordan elimination takes each user in or leaves them out, which doubles the sets. Bit k
    of a set's place says whether it has user k; the other users' entries mean nothing.
    """
    columns = system.unsqueeze(1)
    errors = torch.zeros_like(columns[..., 0].real)
    for user in range(system.shape[-1]):
        column, rest = columns[..., 0], columns[..., 1:]
        scale = column[..., user, None].real.clamp_min(1).reciprocal()
        row = rest[..., user, :] * scale
        taken = torch.addcmul(rest, column.unsqueeze(-1), row.unsqueeze(-2), value=-1)
        raised = torch.addcmul(errors, power_of(column), scale)
        taken[..., user, :], raised[..., user, None] = row, scale
        columns, errors = torch.cat([rest, taken], 1), torch.cat([errors, raised], 1)
    return errors


def _sinrs(directions: Directions, pool: Tensor, duals: Tensor) -> Tensor:
    """The approximate uplink SINRs [E, 2^L, L] under each subset's powers `duals`."""
    params, channels = directions.params, directions.channels
    weight = directions.usual_price.take_along_dim(pool, -1).unsqueeze(1)
    if isinstance(directions, Fixed):
        signal = directions.fixed.signal.take_along_dim(pool, -1).unsqueeze(1)
        return duals * signal / (duals @ _among(directions.fixed.interference, pool) + weight)
    # MMSE receivers at one set of powers, scaled to each set's own. That is right where they
    # null the interference or may ignore it.
    usual = duals[:, -1:] * max(1, pool.shape[-1] / channels.shape[-2])
    channels = channels.take_along_dim(pool.unsqueeze(1), -1)
    noise = weight
    if params.distorts:
        distortion = (power_of(channels) * duals[:, -1:]).sum(-1, keepdim=True)
        noise = weight + params.transmit.unsqueeze(-1) * distortion
    whitened = channels * (usual / noise).sqrt()
    system = whitened.mH @ whitened
    system.diagonal(dim1=-2, dim2=-1).add_(1)
    clean = (_errors(system).clamp_min(1e-100).reciprocal() - 1).clamp_min(0) * (duals / usual)
    return clean / (1 + params.receive.unsqueeze(-1) * clean)


def promising_sets(directions: Directions, pool: Tensor, count: int) -> Tensor:
    """Uplink powers [count, E, K] that serve the likeliest sets of the users `pool` [E, L]."""
    entry, size = torch.arange(len(pool), device=pool.device), pool.shape[-1]
    places = torch.arange(2**size, device=pool.device)
    members = places.unsqueeze(-1).bitwise_right_shift(places[:size]).remainder(2)
    pieces = []
    for index in entry.split(_PIECE >> size):
        part, users = directions.select(index), pool[index]
        priority = part.params.priority.take_along_dim(users, -1).unsqueeze(1)
        shares = members * priority  # At high SNR the best powers follow the priorities.
        total = shares.sum(-1, keepdim=True).clamp_min(1e-300)
        duals = shares / total * part.params.power.unsqueeze(-1)
        rates = (priority * _sinrs(part, users, duals).log1p()).sum(-1)[:, 1:].nan_to_num(0)
        best = rates.topk(min(count, 2**size - 1))[1] + 1
        chosen = duals.take_along_dim(best.unsqueeze(-1), 1).transpose(0, 1)
        unserved = torch.zeros_like(part.strength).expand(len(chosen), -1, -1)
        pieces.append(unserved.scatter(-1, users.expand_as(chosen), chosen))
    return torch.cat(pieces, 1)
