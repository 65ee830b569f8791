"""The checks of a user's utility at its first call."""

import warnings
from functools import partial

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.objectives.inspection import (
    TrainingLayers,
    depends_on_batch,
    isolated,
    leaves_of,
    names_of,
)
from torchstar.objectives.user_module import TRIAL_DRAWS, UserModule
from torchstar.tensors import device_generator, power_of, white


def _tried(
    utility: UserModule, values: dict[str, Tensor], method: str, given: Tensor
) -> Tensor | None:
    """The result of one trial call, or None if it raises. The real call then reports the error."""
    try:
        return utility.trial({name: each.clone() for name, each in values.items()}, method, given)
    except InputError:
        return None


def _trial_draws(channels: Tensor, values: dict[str, Tensor]) -> Tensor:
    """Distinct draws near `channels` [E, S, M, K], with the axes that the utility is given.

    With `values` of its own it sees one copy's draws, and without, those of all E.
    """
    draws = channels.flatten(0, 1)
    draws = draws[torch.arange(TRIAL_DRAWS, device=draws.device) % len(draws)]
    rng = device_generator(draws.device, 0, "utility")
    draws = draws * (1 + white(rng, draws.dtype, *draws.shape))
    return draws if values else draws.unflatten(0, (2, -1))


@torch.no_grad()
def require_independent_draws(
    utility: UserModule, values: dict[str, Tensor], channels: Tensor
) -> None:
    """Refuses a utility whose value for a draw depends on how the draws are batched."""
    draws, rng = _trial_draws(channels, values), device_generator(channels.device, 1, "utility")

    def require(method: str, batch: Tensor, axes: int, name: str) -> None:
        if depends_on_batch(partial(_tried, utility, values, method), batch, axes, rng):
            raise utility.fault(
                f"gives other values from {method} for a batch of {name} than for each alone",
                f"the leading axes vary, so index from the end, as in {name}[..., 0], and do not "
                "reduce over them",
                method,
            )

    with isolated(draws.device):
        with TrainingLayers() as layers:
            terms = _tried(utility, values, "forward", draws.clone())
        _report_training_mode(utility, layers.names)
        require("forward", draws, 2, "channels")
        if terms is None or terms.shape[:-1] != draws.shape[:-2]:
            return
        means = terms.to(utility.dtype).reshape(2, TRIAL_DRAWS // 2, -1)
        for method in utility.methods_of_means:
            nested = not values or utility.is_plain(method, means.clone())
            require(method, means if nested else means.flatten(0, 1), 1, "means")


def _report_training_mode(utility: UserModule, layers: set[str]) -> None:
    """Warns of, or refuses, the `layers` that stayed in training mode."""
    fix = "make its module an attribute of a Utility, or call eval() on it"
    if "batch_norm" in layers:
        what = "runs batch norm on the statistics of the scored draws"
        raise utility.fault(what, f"keep track_running_stats on, and {fix}")
    if layers:
        what = f"runs {', '.join(sorted(layers))} in training mode for the score too"
        fix += ", and give torch.nn.functional training=self.training"
        warnings.warn(str(utility.fault(what, fix)), stacklevel=2)


def warn_of_untrained(utility: UserModule, channels: Tensor) -> None:
    """Names the parameters that a search on `channels` [E, S, M, K] would not train."""
    values = {k: v.clone() for k, v in utility.unpacked(utility.rows(None, 1)[0]).items()}
    own = {k: v.requires_grad_() for k, v in values.items() if k not in utility.buffers}
    draws = _trial_draws(channels.detach().to(utility.dtype.to_complex()), values)
    with isolated(draws.device), torch.enable_grad():
        value = _tried(utility, values, "forward", draws)
        if value is not None and utility.methods_of_means:
            means = value if value.dim() > draws.dim() - 2 else value.unsqueeze(-1)
            outputs = [_tried(utility, values, name, means) for name in ("overall", "constraints")]
            value = sum((each.sum() for each in outputs if each is not None), value.new_zeros(()))
            value = None if outputs[0] is None else value
        if value is None:
            return
        reached = leaves_of(value.clone())
    unused = [k for k, v in own.items() if reached.pop(id(v), None) is None and v.numel()]
    if unused:
        what = f"does not depend on {', '.join(unused)}, which will not be trained"
        fix = "use each parameter in a method and not in a lambda, or set requires_grad=False"
        warnings.warn(str(utility.fault(what, fix)), stacklevel=2)
    if reached:
        names = ", ".join(names_of(reached, utility.code))
        fix = (
            "make them attributes of a Utility, with ModuleList or ParameterList for a list and a "
            "method for a lambda, or set requires_grad=False"
        )
        what = f"uses parameters that will not be trained: {names}"
        warnings.warn(str(utility.fault(what, fix)), stacklevel=2)


def require_usable_gradient(
    utility: UserModule, valid: Tensor, outputs: Tensor, gradient: Tensor
) -> None:
    """Refuses a utility whose first call gives no finite value or no gradient.

    `valid` [..., S] marks the draws with finite terms, and `gradient` is that of the `outputs`
    [..., 1 + C] in the channels.
    """

    def most(faults: Tensor) -> str:
        count = int(faults.sum())
        return f"{count} of its first {faults.numel()} draws" * (2 * count > faults.numel())

    domain = "keep what goes into a logarithm, a root or a division above 0"
    if share := most(~valid):
        raise utility.fault(f"gave NaN or infinity on {share}", domain)
    value, finite = outputs[..., :1], outputs.isfinite().flatten(0, -2).any(0)
    if not finite.all():
        method = "constraints" if finite[0] else "overall"
        raise utility.fault(f"gave NaN or infinity from {method}", domain, method)
    if share := most(~gradient.sum((-2, -1)).isfinite() & value.isfinite()):
        raise utility.fault(f"has a gradient of NaN on {share}", domain)
    if not (power_of(gradient.to(torch.complex128)) > 0).any():
        raise utility.fault(
            "has no gradient in the channels",
            "avoid detach, item and NumPy, smooth a step or a clamp with sigmoid or softplus, and "
            "start beams and powers away from 0",
        )
