"""Refuses a utility that cannot be climbed, and says why."""

import torch
from torch import Tensor

from torchstar.objectives.bound import Bound
from torchstar.tensors import power_of


def require_climbable(bound: Bound, valid: Tensor, value: Tensor, slope: Tensor) -> None:
    """Of the first call: which draws are `valid`, the `value`, and its `slope` in H."""

    def most(faults: Tensor) -> str:
        count = int(faults.sum())
        return f"{count} of its first {faults.numel()} draws" * (2 * count > faults.numel())

    domain = "keep what goes into a logarithm, a root or a division above 0"
    if share := most(~valid):
        raise bound.fault(f"gave NaN or infinity on {share}", domain)
    if not value.isfinite().any():
        raise bound.fault("gave NaN or infinity from overall", domain, "overall")
    if share := most(~slope.sum((-2, -1)).isfinite() & value.isfinite()):
        raise bound.fault(f"has a gradient of NaN on {share}", domain)
    if not (power_of(slope.to(torch.complex128)) > 0).any():
        raise bound.fault(
            "has no gradient in the channels",
            "avoid detach, item and NumPy, smooth a step or a clamp with sigmoid or softplus, and "
            "start beams and powers away from 0",
        )
