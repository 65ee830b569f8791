"""Large-scale statistics: all that torchstar knows of a system."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchstar.errors import InputError, require_choice
from torchstar.propagation.correlation import Correlation, eigenpairs
from torchstar.propagation.gain import GainOperator, side_mask
from torchstar.propagation.line_of_sight import LineOfSight, no_los
from torchstar.sources.source import (
    POSITIVE,
    Source,
    coherent_share,
    conform,
    require_valid,
    with_origin,
)
from torchstar.tensors import (
    entries,
    map_tensors,
    own_precision,
    surely,
)

_ADJUSTABLE = (*POSITIVE, "kappa_bs", "kappa_ue", "phase_concentration")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Statistics(Source):
    """One system, or a batch [B] of them, with M antennas, N elements and K users.

    Make one with `load`, `statistics_from_matrices` or `statistics_from_samples`.
    Noise is normalised to 1, and correlations to a mean diagonal of 1.

    Attributes:
        path_gain: [..., K], both links' gain over the noise power, per watt (ρ).
        side, power, priority, weight, kappa_bs, kappa_ue, phase_concentration: as in `Source`.
    """

    correlation: Correlation
    bs_factor: Tensor  # [..., M, paths], with R_BS = factor · factorᴴ
    bs_eigenvalues: Tensor  # [..., M]
    path_gain: Tensor
    levels_db: Tensor  # [..., 2]: the first hop's gain and the noise in dBm, for link files
    classic: Tensor  # [...], whether it keeps to the keys of the paper's model
    los: LineOfSight | None = None  # lines of sight and direct links

    @property
    def antennas(self) -> int:
        return self.bs_eigenvalues.shape[-1]

    @property
    def elements(self) -> int:
        return self.correlation.elements

    @property
    def kind(self) -> str:
        return "rayleigh" if self.los is None else "rician"

    @property
    def has_direct_links(self) -> bool:
        return self.los is not None and bool(self.los.direct_power().any())

    @property
    def is_classic(self) -> bool:
        return self.pilots is None and bool(self.classic.all())

    @property
    def grid(self) -> tuple[int, int] | None:
        return self.correlation.grid

    @property
    def first_hop_amplitude(self) -> Tensor:
        return 10 ** (self.levels_db[..., 0] / 20)

    def __getitem__(self, index: int | slice | Tensor) -> "Statistics":
        """Scenarios of a batch."""
        if not self.batch_shape:
            raise InputError("these statistics hold one scenario; only a batch can be indexed")
        picked = map_tensors(lambda values: entries(values, index), self)
        if len(picked.batch_shape) > 1 or not picked.batch_shape.numel():
            raise InputError("index: it picks no flat batch; pick one or more scenarios")
        if self.origin is not None and isinstance(index, int | slice):
            return with_origin(picked, self.origin[index])
        return picked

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
        """Each user's surface gain g_k, [..., K], for complex `coefficients` [..., 2, N].

        The mean power that an antenna gets through the surface is `path_gain` times this.
        """
        with own_precision():
            surface = conform(self, coefficients)
            scattered = gain_operator(self)(surface)[0]
            if self.los is None:
                return scattered
            own = side_mask(self.side).to(surface.dtype) @ surface
            return self.los.gains(own, scattered, self.correlation, coherent_share(self))

    @staticmethod
    def stack(scenarios: Sequence["Statistics"]) -> "Statistics":
        """A batch of single scenarios with the same M, N and K. Sides and grids may differ."""
        scenarios = list(scenarios)
        if not scenarios or any(not isinstance(s, Statistics) or s.batch_shape for s in scenarios):
            raise InputError("stack: give a list of one or more single Statistics")
        kinds = {repr(each) for each in scenarios}
        if len(kinds) > 1:
            raise InputError(f"stack: sizes, dtypes and devices must agree; got {sorted(kinds)}")
        pilots = [each.pilots for each in scenarios if each.pilots is not None]
        if 0 < len(pilots) < len(scenarios):
            raise InputError("stack: only some scenarios have pilot_dbm; give it to all or to none")
        if len({each.amplifier for each in scenarios}) > 1:
            raise InputError("stack: the scenarios' amplifier keys differ; give all the same ones")
        correlations = [each.correlation for each in scenarios]
        if len({each.grid for each in correlations}) > 1:
            correlations = [each.dense() for each in correlations]
        paths = max(each.bs_factor.shape[-1] for each in scenarios)
        factors = [
            torch.nn.functional.pad(each.bs_factor, (0, paths - each.bs_factor.shape[-1]))
            for each in scenarios
        ]
        los = None
        if any(each.los for each in scenarios):
            sizes = (scenarios[0].antennas, scenarios[0].elements, scenarios[0].columns)
            los_parts = [each.los or no_los(*sizes, factors[0]) for each in scenarios]
            los = stack_records([each.widened(sizes[0]) for each in los_parts])
        batch = stack_records(
            scenarios,
            correlation=stack_records(correlations),
            bs_factor=torch.stack(factors),
            los=los,
            pilots=stack_records(pilots) if pilots else None,
            amplifier=scenarios[0].amplifier,
            response=scenarios[0].response,
            receivers=scenarios[0].receivers,
        )
        return with_origin(batch, [each.origin for each in scenarios])


def stack_records(records: Sequence[Any], **ready: Any) -> Any:
    """Dataclasses of tensors stacked field by field, except for the fields given `ready`."""
    names = [each.name for each in fields(records[0]) if each.init and each.name not in ready]
    stacks = {name: torch.stack([getattr(record, name) for record in records]) for name in names}
    return type(records[0])(**stacks, **ready)


def gain_operator(statistics: Statistics) -> GainOperator:
    """The gain operator, phase noise included."""
    return statistics.correlation.operator(statistics.side, coherent_share(statistics))


def incident_eigenpairs(statistics: Statistics, incident: Tensor) -> tuple[Tensor, Tensor]:
    """`eigenpairs` of R_in, with a warning if users depend on directions that float32 has lost."""
    values, vectors = eigenpairs(incident)
    if statistics.dtype == torch.float32:
        lost = torch.finfo(torch.float32).eps * values[..., -1]
        snr = statistics.power * statistics.path_gain.amax(-1) * statistics.antennas
        needed = values[..., -min(statistics.columns, statistics.elements)]
        if surely(((needed < 100 * lost) & (snr * statistics.elements * lost > 0.1)).any()):
            message = "float32 cannot resolve such narrow scattering at this power; use float64"
            warnings.warn(message, stacklevel=2)
    return values, vectors
