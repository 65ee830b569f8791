"""Large-scale statistics: all that torchstar knows of a system."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.channels.correlation import Correlation, eigenpairs
from torchstar.channels.gain import GainOperator
from torchstar.errors import InputError, require_choice
from torchstar.tensors import (
    cast,
    holds_data,
    map_tensors,
    resolve_device,
    resolve_dtype,
    settled,
    surely,
)

_POSITIVE = ("power", "path_gain", "priority", "weight")
_ADJUSTABLE = (*_POSITIVE, "kappa_bs", "kappa_ue", "phase_concentration")


def user_name(index: int) -> str:
    """Names a user so that neither MATLAB's nor Python's counting can mislead."""
    return f"user {index + 1} (index {index})"


def distortion_levels(
    kappa_bs: Tensor, kappa_ue: Tensor, aggregate: Tensor
) -> tuple[Tensor, Tensor]:
    """The transmit and receive distortion powers κ_t and κ_r, each [...]."""
    at_bs = kappa_bs.square()
    return torch.where(aggregate, 0, at_bs), kappa_ue.square() + torch.where(aggregate, at_bs, 0)


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """One system, or a batch [B] of them, with M antennas, N elements and K users.

    Make one with `load`, `statistics_from_matrices` or `statistics_from_samples`.
    Noise is normalised to 1, and correlations to a mean diagonal of 1.

    Attributes:
        path_gain: [..., K], both links' gain over the noise power, per watt (ρ).
        side: [..., K], 0 for transmission and 1 for reflection.
        power: [...], the budget in watts (P).
        priority, weight: [..., K], the SINR's divisor (a) and the power's price (w).
        kappa_bs, kappa_ue: [...], error vector magnitudes, not squared.
        phase_concentration: [...], of the von Mises phase noise; infinite for none.
    """

    correlation: Correlation
    bs_factor: Tensor  # [..., M, paths], with R_BS = factor · factorᴴ
    bs_eigenvalues: Tensor  # [..., M]
    path_gain: Tensor
    side: Tensor
    power: Tensor
    priority: Tensor
    weight: Tensor
    kappa_bs: Tensor
    kappa_ue: Tensor
    phase_concentration: Tensor
    aggregate: Tensor  # [...], whether the distortion model is `aggregate`
    # How to load these statistics again. Any change of value resets it.
    origin: Any = field(default=None, init=False)

    @property
    def antennas(self) -> int:
        return self.bs_eigenvalues.shape[-1]

    @property
    def elements(self) -> int:
        return self.correlation.elements

    @property
    def users(self) -> int:
        return self.side.shape[-1]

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
        return (
            f"Statistics(antennas={self.antennas}, elements={self.elements}, users={self.users}, "
            f"batch_shape={tuple(self.batch_shape)}, dtype={self.dtype}, device='{self.device}')"
        )

    def __getitem__(self, index: int | slice | Tensor) -> "Statistics":
        """Scenarios of a batch."""
        if not self.batch_shape:
            raise InputError("these statistics hold one scenario; only a batch can be indexed")
        picked = map_tensors(lambda values: values[index], self)
        if len(picked.batch_shape) > 1 or not picked.batch_shape.numel():
            raise InputError("index: it picks no flat batch; pick one or more scenarios")
        if self.origin is not None and isinstance(index, int | slice):
            return with_origin(picked, self.origin[index])
        return picked

    def to(
        self,
        device: str | torch.device | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> "Statistics":
        """The same statistics on another device, in another precision, or both."""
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

    def replace(self, **changes: Tensor | float | Sequence[float]) -> "Statistics":
        """A copy with new values for any attribute but `side`. Tensors keep their gradients."""
        updates: dict[str, Any] = {}
        for name, value in changes.items():
            require_choice("replace", name, _ADJUSTABLE)
            shape = getattr(self, name).shape
            try:
                values = torch.as_tensor(value, dtype=self.dtype, device=self.device).expand(shape)
            except (RuntimeError, TypeError, ValueError):
                raise InputError(f"{name}: give real numbers of shape {tuple(shape)}") from None
            require_valid(name, values)
            updates[name] = values
        return replace(self, **updates)

    def gains(self, coefficients: Tensor) -> Tensor:
        """Each user's surface gain g_k, [..., K], for complex `coefficients` [..., 2, N]."""
        return gain_operator(self)(conform(self, coefficients))[0]

    @staticmethod
    def stack(scenarios: Sequence["Statistics"]) -> "Statistics":
        """A batch of single scenarios with the same M, N and K. Sides and grids may differ."""
        scenarios = list(scenarios)
        if not scenarios or any(not isinstance(s, Statistics) or s.batch_shape for s in scenarios):
            raise InputError("stack: give a list of one or more single Statistics")
        kinds = {repr(each) for each in scenarios}
        if len(kinds) > 1:
            raise InputError(f"stack: sizes, dtypes and devices must agree; got {sorted(kinds)}")
        correlations = [each.correlation for each in scenarios]
        if len({each.grid for each in correlations}) > 1:
            correlations = [each.dense() for each in correlations]
        paths = max(each.bs_factor.shape[-1] for each in scenarios)
        factors = [
            torch.nn.functional.pad(each.bs_factor, (0, paths - each.bs_factor.shape[-1]))
            for each in scenarios
        ]
        batch = stack_records(
            scenarios, correlation=stack_records(correlations), bs_factor=torch.stack(factors)
        )
        return with_origin(batch, [each.origin for each in scenarios])


def stack_records(records: Sequence[Any], **ready: Any) -> Any:
    """Dataclasses of tensors stacked field by field, except for the fields given `ready`."""
    names = [each.name for each in fields(records[0]) if each.init and each.name not in ready]
    stacks = {name: torch.stack([getattr(record, name) for record in records]) for name in names}
    return type(records[0])(**stacks, **ready)


def with_origin(statistics: Statistics, origin: Any) -> Statistics:
    """Record, in place, how new `statistics` were made."""
    object.__setattr__(statistics, "origin", origin)
    return statistics


def require_valid(name: str, values: Tensor) -> None:
    """Refuse values that the attribute `name` of Statistics cannot have."""
    if not holds_data(values):
        return
    if name in _POSITIVE:
        good, advice = (values > 0) & values.isfinite(), "a finite number above 0"
    elif name == "phase_concentration":
        good, advice = values >= 0, "0 or more (inf for no phase noise)"
    else:
        good, advice = (values >= 0) & (values <= 1), "a fraction from 0 to 1, not a percentage"
    if not good.all():
        place = tuple((~good).nonzero()[0].tolist())
        who = f" of {user_name(place[-1])}" if name in _POSITIVE[1:] else ""
        raise InputError(f"{name}{who} is {values[place].item():g}; give {advice}")


def conform(statistics: Statistics, coefficients: Tensor) -> Tensor:
    """Check `coefficients` against the statistics, and give them the statistics' precision."""
    wanted = f"a complex tensor of shape [..., 2, {statistics.elements}], transmission first"
    if isinstance(coefficients, np.ndarray) and coefficients.dtype.kind in "iufc":
        coefficients = torch.tensor(coefficients.astype(np.complex128), device=statistics.device)
    if not isinstance(coefficients, Tensor):
        raise InputError(f"coefficients: got {type(coefficients).__name__}; give {wanted}")
    if coefficients.shape[-2:] != (2, statistics.elements):
        raise InputError(f"coefficients: got shape {tuple(coefficients.shape)}; give {wanted}")
    batch, given = statistics.batch_shape.numel(), coefficients.shape[-3:-2].numel()
    if batch != given and 1 not in (batch, given):
        raise InputError(
            f"coefficients: shape {tuple(coefficients.shape)} does not fit {batch} scenarios; "
            f"put the batch last, as in [starts, {batch}, 2, {statistics.elements}]"
        )
    if coefficients.device != statistics.device:
        raise InputError(
            f"coefficients are on {coefficients.device} and the statistics on "
            f"{statistics.device}; move one with .to()"
        )
    if coefficients.is_cpu and holds_data(coefficients) and not coefficients.isfinite().all():
        raise InputError("coefficients: some are NaN or infinite; give finite values")
    return coefficients.to(statistics.dtype.to_complex()).resolve_conj()


def coherent_share(statistics: Statistics) -> Tensor:
    """m² [...]: the share of a correlation that survives the phase noise."""
    noiseless = statistics.phase_concentration.isinf()
    if settled(noiseless) and not statistics.phase_concentration.requires_grad:
        return noiseless.to(statistics.dtype)
    concentration = torch.where(noiseless, 1, statistics.phase_concentration)
    mean = torch.special.i1e(concentration) / torch.special.i0e(concentration)
    return torch.where(noiseless, 1, mean.square())


def gain_operator(statistics: Statistics) -> GainOperator:
    """The gain operator, phase noise included."""
    return statistics.correlation.operator(statistics.side, coherent_share(statistics))


def incident_eigenpairs(statistics: Statistics, incident: Tensor) -> tuple[Tensor, Tensor]:
    """`eigenpairs` of R_in, with a warning if users depend on directions that float32 has lost."""
    values, vectors = eigenpairs(incident)
    if statistics.dtype == torch.float32:
        lost = torch.finfo(torch.float32).eps * values[..., -1]
        snr = statistics.power * statistics.path_gain.amax(-1) * statistics.antennas
        needed = values[..., -min(statistics.users, statistics.elements)]
        if surely(((needed < 100 * lost) & (snr * statistics.elements * lost > 0.1)).any()):
            message = "float32 cannot resolve such narrow scattering at this power; use float64"
            warnings.warn(message, stacklevel=2)
    return values, vectors


def singles(statistics: Statistics) -> list[Statistics]:
    """The scenarios of a batch, or the one scenario, as a list."""
    if not statistics.batch_shape:
        return [statistics]
    return [statistics[index] for index in range(statistics.batch_shape[0])]


def users_on(statistics: Statistics, side: int) -> Statistics | None:
    """A single scenario with the users of one side only; None if it has none."""
    index = (statistics.side == side).nonzero().squeeze(-1)
    if not len(index):
        return None
    names = ("path_gain", "side", "priority", "weight")
    picked = {name: getattr(statistics, name)[index] for name in names}
    return replace(statistics, correlation=statistics.correlation.pick_users(index), **picked)
