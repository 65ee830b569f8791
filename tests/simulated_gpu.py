"""A GPU for machines that have none: values stay in the CPU's memory, and report `cuda:0`.

Whether a tensor is on the GPU is a mark on its storage, which views share. `Placement` sits where
Python calls PyTorch, and answers or translates whatever names a device. `Rules` sits below
autograd and vmap, where it hands the mark on to results and refuses what CUDA refuses.
"""

import traceback
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

GPU = torch.device("cuda", 0)
aten = torch.ops.aten
# Beside pointwise operations, these take a CPU tensor without axes as a number.
TAKE_NUMBERS = {aten.fill_, aten.masked_fill_, aten.index_put, aten.index_put_, aten.floor_divide}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


def tensors_among(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += tensors_among(value)
    return found


def storage_of(tensor):
    return torch.func.debug_unwrap(tensor).untyped_storage()


def on_gpu(tensor):
    return getattr(storage_of(tensor), "on_gpu", False)


def names_gpu(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


def moved(tensor, to_gpu):
    """As `Tensor.to`: a copy if the device changes, whose gradient goes back."""
    if on_gpu(tensor) == to_gpu:
        return tensor
    copy = tensor.clone()
    storage_of(copy).on_gpu = to_gpu
    if copy.grad_fn is not None:
        copy.grad_fn.register_hook(lambda gradients, _: (moved(gradients[0], not to_gpu),))
    return copy


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.place = GPU if names_gpu(device) else torch.device("cpu")

    @property
    def device(self):
        return self.place


class Rules(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.faults, self.operations = [], 0
        # Whether the tensors that PyTorch makes within the current call are on the GPU.
        self.creates_on_gpu = lambda: False

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and importing the compiler takes seconds.

    def refuse(self, fault):
        """It is also recorded, since sweeps and comparisons go on after an error."""
        frames = [each for each in traceback.extract_stack() if "torchstar" in each.filename]
        places = [
            f"{each.filename}:{each.lineno}" for each in frames if "tests" not in each.filename
        ]
        self.faults.append(" from ".join([fault, *places[:-4:-1]]))
        raise RuntimeError(f"on CUDA: {fault}")

    def check_mixture(self, operation, args, tensors):
        kind = operation.overloadpacket
        if kind in INDEXING and on_gpu(args[0]):  # The indices may be anywhere.
            tensors = [args[0], *tensors_among(args[2:])]
        strays = [each for each in tensors if not on_gpu(each)]
        if not strays or kind is aten.copy_:
            return
        takes_numbers = torch.Tag.pointwise in operation.tags or kind in TAKE_NUMBERS
        writes_to_cpu = operation._schema.is_mutable and strays[0] is tensors[0]
        if writes_to_cpu or not takes_numbers or any(each.dim() for each in strays):
            self.refuse(f"{operation} got tensors on two devices")

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation is aten.lift_fresh.default:  # a tensor from Python's or NumPy's numbers
            tensors = []
        else:
            tensors = tensors_among(args[:1] if operation.is_view else (*args, *kwargs.values()))
        marks = [getattr(each.untyped_storage(), "on_gpu", False) for each in tensors]
        if gpu := any(marks) if tensors else self.creates_on_gpu():
            self.operations += 1
            if not all(marks):
                self.check_mixture(operation, args, tensors)
            if operation is aten._linalg_eigh.default and args[0].dtype == torch.complex64:
                self.refuse("eigh can fail on complex64")
        result = operation(*args, **kwargs)
        if gpu and operation is not aten.copy_.default:
            for each in tensors_among([result]):
                each.untyped_storage().on_gpu = True
        return result


class Placement(TorchFunctionMode):
    ANSWERS = {"device": GPU, "is_cuda": True, "is_cpu": False}

    def __init__(self, rules):
        super().__init__()
        self.rules = rules

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", None)
            known = attribute in self.ANSWERS and on_gpu(args[0])
            return self.ANSWERS[attribute] if known else function(*args)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.transfer(name, *args, **kwargs)
        if name in ("numpy", "__array__") and on_gpu(args[0]):
            if not kwargs.get("force"):
                self.rules.refuse("NumPy got a tensor that is on the GPU")
            args = (moved(args[0], False), *args[1:])
        if function is torch.device or name == "_parse_to":
            return function(*args, **kwargs)
        return self.call(function, args, kwargs)

    def transfer(self, name, tensor, *args, copy=False, **kwargs):
        if name in ("cpu", "cuda"):
            return moved(tensor, name == "cuda")
        if args and isinstance(args[0], torch.Tensor):
            args = (GPU if on_gpu(args[0]) else "cpu", args[0].dtype)
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        tensor = tensor.to(dtype=dtype, copy=copy, memory_format=layout)
        return tensor if device is None else moved(tensor, names_gpu(device))

    def call(self, function, args, kwargs):
        def gpu():
            if device is not None:
                return names_gpu(device)
            numbers = function in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0])
            return not numbers and any(map(on_gpu, tensors_among(args)))

        device, rng = kwargs.get("device"), kwargs.get("generator")
        if device is not None and gpu():
            kwargs = kwargs | {"device": "cpu"}
        if rng is not None and names_gpu(rng.device) != gpu():
            self.rules.refuse("a generator is on another device than its numbers")
        outer, self.rules.creates_on_gpu = self.rules.creates_on_gpu, gpu
        try:
            result = function(*args, **kwargs)
        finally:
            self.rules.creates_on_gpu = outer
        return moved(result, gpu()) if device is not None and torch.is_tensor(result) else result


# What torchstar and Lightning ask of `torch.cuda`.
DRIVER = {
    "is_available": True,
    "device_count": 1,
    "current_device": 0,
    "mem_get_info": (2**33, 2**34),
    "memory_reserved": 0,
    "memory_allocated": 0,
    "get_device_capability": (7, 0),
    "is_current_stream_capturing": False,
    "set_device": None,
    "get_rng_state": None,
    "set_rng_state": None,
}


@contextmanager
def simulated_gpu():
    """Fails if anything inside would fail on CUDA, or if nothing inside uses the GPU."""
    rules, run_backward = Rules(), torch.autograd._engine_run_backward
    group = torch._C._group_tensors_by_device_and_dtype

    def backward(*args, **kwargs):
        with Placement(rules):  # PyTorch suspends it there, and our own gradients are Python.
            return run_backward(*args, **kwargs)

    def grouped(*args):
        """PyTorch's optimisers and clipping learn their tensors' device from this."""
        return {
            (lists[0][0].device, dtype): (lists, indices)
            for (_, dtype), (lists, indices) in group(*args).items()
        }

    with ExitStack() as stack:
        stack.enter_context(patch.object(torch._C, "_group_tensors_by_device_and_dtype", grouped))
        for name, answer in DRIVER.items():
            stack.enter_context(patch.object(torch.cuda, name, lambda *_, _is=answer, **__: _is))
        stack.enter_context(patch.object(torch.cuda, "default_generators", (Generator(),)))
        stack.enter_context(patch.object(torch, "Generator", Generator))
        stack.enter_context(patch.object(torch.autograd, "_engine_run_backward", backward))
        with rules, Placement(rules):
            yield
    assert not rules.faults, "\n".join(dict.fromkeys(rules.faults))
    assert rules.operations, "nothing ran on the GPU"
