"""What statistics and link sets have in common: the users, the budget and the hardware."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.sources.receivers import PLAIN, Receivers
from torchstar.tensors import cast, holds_data, map_tensors, resolve_device, resolve_dtype, settled

POSITIVE = ("power", "path_gain", "priority", "weight")
S = TypeVar("S", bound="Source")
_NO_BUDGET = 1e12  # watts, the highest level that a key may have


def user_name(index: int) -> str:
    """Names a user so that neither MATLAB's nor Python's counting can mislead."""
    return f"user {index + 1} (index {index})"


def distortion_levels(
    kappa_bs: Tensor, kappa_ue: Tensor, aggregate: Tensor
) -> tuple[Tensor, Tensor]:
    """The transmit and receive distortion powers κ_t and κ_r, each [...]."""
    at_bs = kappa_bs.square()
    return torch.where(aggregate, 0, at_bs), kappa_ue.square() + torch.where(aggregate, at_bs, 0)


@dataclass(frozen=True)
class Pilots:
    """What the base station estimates the channels from. Each is real, [...]."""

    power: Tensor  # of each user, in watts
    symbols: Tensor  # τ
    coherence: Tensor  # the symbols of a coherence block; infinite if it is not given


@dataclass(frozen=True)
class Amplifier:
    """What makes a surface active.

    Attributes:
        noise: the power σ_v² that each element adds at its input, in watts.
        budget: the most power P_A that the surface may give out, in watts; infinite for no limit.
        gain: the largest |φ_t|² + |φ_r|² of an element; infinite for no limit.
    """

    noise: float
    budget: float = math.inf
    gain: float = math.inf

    @property
    def limit(self) -> float:
        """The budget, or in place of none a finite one that is never reached."""
        return min(self.budget, _NO_BUDGET)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Source(ABC):
    """A system with M antennas, N elements and K users, whose channels can be drawn.

    The channels have a column for each of the users' A antennas. Where a user has several, every
    axis that is called K, here and in the links, runs over those, and `owner` says whose each is.

    Attributes:
        side: [..., K], 0 for transmission and 1 for reflection.
        power: [...], the budget in watts (P).
        priority, weight: [..., K], the SINR's divisor (a) and the power's price (w).
        kappa_bs, kappa_ue: [...], error vector magnitudes, not squared.
        phase_concentration: [...], of the von Mises phase noise; infinite for none.
    """

    side: Tensor
    power: Tensor
    priority: Tensor
    weight: Tensor
    kappa_bs: Tensor
    kappa_ue: Tensor
    phase_concentration: Tensor
    aggregate: Tensor  # [...], whether the distortion model is `aggregate`
    pilots: Pilots | None = None  # None if the channels are known
    amplifier: Amplifier | None = None  # None if the surface is passive
    response: Any = None  # the surface's `Response`, which a solve sets; None for a diagonal one
    receivers: Receivers = PLAIN
    # How to load this source again. Any change of value resets it.
    origin: Any = field(default=None, init=False)

    @property
    @abstractmethod
    def antennas(self) -> int: ...

    @property
    @abstractmethod
    def elements(self) -> int: ...

    @property
    @abstractmethod
    def kind(self) -> str:
        """`rayleigh`, `rician` (with lines of sight or direct links) or `links`."""

    @property
    @abstractmethod
    def has_direct_links(self) -> bool:
        """Whether any user has one."""

    @property
    def is_classic(self) -> bool:
        """Whether it keeps to the keys of the paper's model."""
        return False

    @property
    def random_users(self) -> bool:
        """Whether its users are placed anew in every drop."""
        return False

    @property
    def grid(self) -> tuple[int, int] | None:
        """The surface's rows and columns, if they are known."""
        return None

    @property
    def snapshots(self) -> int | None:
        """S; None for statistics, whose draws never run out."""
        return None

    @property
    def subcarriers(self) -> int:
        return 1

    @property
    def first_hop_amplitude(self) -> Tensor | float:
        """What one scenario's drawn G is multiplied by, to have its path loss."""
        return 1.0

    @property
    def users(self) -> int:
        return self.receivers.count(self.columns)

    @property
    def columns(self) -> int:
        """A, the users' antennas in all."""
        return self.side.shape[-1]

    @property
    def owner(self) -> Tensor:
        """[A], the user of each column."""
        return self.receivers.owners(self.columns, self.device).clone()

    @property
    def served(self) -> Tensor:
        """Boolean [K]. A user who is not served has no beam and no rate in a built-in utility."""
        return self.receivers.is_served(self.columns, self.device)

    @property
    def batch_shape(self) -> torch.Size:
        return self.power.shape

    @property
    def device(self) -> torch.device:
        return self.power.device

    @property
    def dtype(self) -> torch.dtype:
        """The real dtype; coefficients have the complex dtype of the same precision."""
        return self.power.dtype

    def __repr__(self) -> str:
        receivers = self.receivers
        users = "" if receivers.plain else f"owner={receivers.owner}, served={receivers.served}, "
        return (
            f"{type(self).__name__}(antennas={self.antennas}, elements={self.elements}, "
            f"users={self.users}, {users}"
            f"batch_shape={tuple(self.batch_shape)}, dtype={self.dtype}, device='{self.device}')"
        )

    def to(
        self,
        device: str | torch.device | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """The same source on another device, in another precision, or both."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        precision = None if dtype is None else resolve_dtype(dtype)
        target = None
        if device is not None:
            # Fake and meta tensors may name a device that is not there.
            simulated = str(device) == "meta" or not holds_data(self.power.new_empty(0))
            target = torch.device(device) if simulated else resolve_device(device)
            if simulated and target == torch.device("cuda"):
                target = torch.device("cuda", 0)
        moved = map_tensors(lambda values: cast(values, target, precision), self)
        return with_origin(moved, self.origin)


def common_fields(source: Source) -> dict[str, Any]:
    """What a source of another kind takes over from this one."""
    return {each.name: getattr(source, each.name) for each in fields(Source) if each.init}


def with_origin(source: S, origin: Any) -> S:
    """Record, in place, how a new `source` was made."""
    object.__setattr__(source, "origin", origin)
    return source


def require_valid(name: str, values: Tensor) -> None:
    """Refuse values that the attribute `name` of a source cannot have."""
    if not holds_data(values):
        return
    if name in POSITIVE:
        good, advice = (values > 0) & values.isfinite(), "a finite number above 0"
    elif name == "phase_concentration":
        good, advice = values >= 0, "0 or more (inf for no phase noise)"
    else:
        good, advice = (values >= 0) & (values <= 1), "a fraction from 0 to 1, not a percentage"
    if not good.all():
        place = tuple((~good).nonzero()[0].tolist())
        who = f" of {user_name(place[-1])}" if name in POSITIVE[1:] else ""
        raise InputError(f"{name}{who} is {values[place].item():g}; give {advice}")


def conform(source: Source, coefficients: Tensor) -> Tensor:
    """Check `coefficients` against the source, and give them the source's precision."""
    wanted = f"a complex tensor of shape [..., 2, {source.elements}], transmission first"
    if isinstance(coefficients, np.ndarray) and coefficients.dtype.kind in "iufc":
        coefficients = torch.tensor(coefficients.astype(np.complex128), device=source.device)
    if not isinstance(coefficients, Tensor):
        raise InputError(f"coefficients: got {type(coefficients).__name__}; give {wanted}")
    if coefficients.shape[-2:] != (2, source.elements):
        raise InputError(f"coefficients: got shape {tuple(coefficients.shape)}; give {wanted}")
    batch, given = source.batch_shape.numel(), coefficients.shape[-3:-2].numel()
    if batch != given and 1 not in (batch, given):
        raise InputError(
            f"coefficients: shape {tuple(coefficients.shape)} does not fit {batch} scenarios; "
            f"put the batch last, as in [starts, {batch}, 2, {source.elements}]"
        )
    if coefficients.device != source.device:
        raise InputError(
            f"coefficients are on {coefficients.device} and the source on "
            f"{source.device}; move one with .to()"
        )
    if coefficients.is_cpu and holds_data(coefficients) and not coefficients.isfinite().all():
        raise InputError("coefficients: some are NaN or infinite; give finite values")
    return coefficients.to(source.dtype.to_complex()).resolve_conj()


def coherent_share(source: Source) -> Tensor:
    """m² [...]: the share of a correlation that survives the phase noise."""
    noiseless = source.phase_concentration.isinf()
    if settled(noiseless) and not source.phase_concentration.requires_grad:
        return noiseless.to(source.dtype)
    concentration = torch.where(noiseless, 1, source.phase_concentration)
    mean = torch.special.i1e(concentration) / torch.special.i0e(concentration)
    return torch.where(noiseless, 1, mean.square())
