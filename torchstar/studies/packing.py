"""A job as bytes for a worker, with the user's code and the values that it has now."""

import io
import pickle
import sys
from contextlib import ExitStack, suppress
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import torch

from torchstar.errors import InputError
from torchstar.io.fingerprint import users_file
from torchstar.studies.job import Job


def _dumped(job: Job, with_imports: bool) -> bytes:
    """The user's modules go along, since a worker's own import would not see a changed variable."""
    function = getattr(job.loaded, "function", None)
    given = [*job.objects.values(), function and function.code]
    defining = {getattr(each, "func", each).__module__ for each in given if callable(each)}
    registered = set(cloudpickle.list_registry_pickle_by_value())

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, FunctionType | type):
                send(sys.modules.get(value.__module__))
            elif isinstance(value, ModuleType):
                send(sys.modules.get(value.__name__))
            return super().reducer_override(value)

    def send(module: Any) -> None:
        if module is None or module.__name__ in registered or not (file := users_file(module)):
            return
        imported = with_imports and file.suffix == ".py" and "site-packages" not in file.parts
        if imported or module.__name__ in defining:
            registered.add(module.__name__)
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)

    with ExitStack() as stack:
        Pickler(data := io.BytesIO()).dump((job, torch.get_default_dtype()))
    return data.getvalue()


def packed(job: Job) -> bytes:
    """The modules that the code imports are left to the worker if they cannot be pickled."""
    with suppress(Exception):
        return _dumped(job, with_imports=True)
    try:
        return _dumped(job, with_imports=False)
    except Exception as error:  # An object's own `__reduce__` may raise anything.
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"your code cannot be sent to the workers ({reason}); put it into a file, and give it "
            "as FILE.py:NAME"
        ) from None


def received(data: bytes) -> Job:
    """In a worker, from the bytes that `packed` made."""
    job, dtype = pickle.loads(data)
    torch.set_default_dtype(dtype)
    return job
