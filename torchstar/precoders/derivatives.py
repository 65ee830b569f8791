"""Gradients that hold a solution fixed. They are exact, but a second derivative raises an error.

`once_differentiable` is not enough: it lets `torch.autograd.grad` omit terms without an error.
"""

from typing import Any, NoReturn

import torch
from torch import Tensor


class FirstOrder(torch.autograd.Function):
    """A function of its first argument that saves all arguments, for `torch.func` too."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        raise NotImplementedError(
            "torchstar has no second derivatives, nor forward-mode ones of the equivalents; "
            "use backward, torch.autograd.grad or torch.func.grad, once"
        )


class _Refusal(FirstOrder):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.new_ones(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> NoReturn:
        raise NotImplementedError(
            "torchstar's rates and SINRs have no second derivatives, since their gradients hold "
            "the precoder or the fixed point constant; take finite differences of the gradient"
        )


def final(gradient: Tensor, values: Tensor) -> Tensor:
    """`gradient`, which raises if it is differentiated in anything that `values` depend on."""
    return gradient * _Refusal.apply(values) if torch.is_grad_enabled() else gradient


class _Identity(FirstOrder):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return final(gradient, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0] * _Refusal.apply(*ctx.saved_tensors)


def differentiated(values: Tensor) -> bool:
    """Whether a derivative in `values` is wanted, in reverse or in forward mode.

    Under `torch.func`, a forward derivative hides that a gradient is wanted.
    """
    return values.requires_grad or torch.autograd.forward_ad.unpack_dual(values).tangent is not None


def first_order(values: Tensor) -> Tensor:
    """`values`, which can be differentiated only once."""
    return _Identity.apply(values) if torch.is_grad_enabled() else values
