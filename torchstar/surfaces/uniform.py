"""Random surfaces that are the same on every device."""

from torch import Tensor

from torchstar.sources.source import Source
from torchstar.surfaces.charts import Sphere
from torchstar.surfaces.response import shape_of
from torchstar.tensors import cast, complex_normal, generator


def random_starts(source: Source, count: int, seed: int) -> Tensor:
    """[count, 2, N], uniform under energy splitting. A batch's scenarios all get the same ones."""
    draws = complex_normal(generator(seed, "starts"), count, *shape_of(source))
    return cast(Sphere().project(draws), source.device, source.dtype)
