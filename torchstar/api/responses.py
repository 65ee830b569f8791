"""What a surface does, from the options `surface_model` and `group_size`."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.io.code import load_code
from torchstar.io.frequencies import band_of
from torchstar.problem.option_values import ALL
from torchstar.problem.options import Options
from torchstar.problem.own_surface import OwnSurface
from torchstar.scenario.layout import Layout
from torchstar.scenario.schema import Scenario
from torchstar.sources.source import Source
from torchstar.surfaces.response import Blocks, Response
from torchstar.tensors import CPU


def with_group_size(source: Source, options: Options) -> Options:
    """With a number in place of `all`. Refuses one that does not divide N."""
    size, elements = options.group_size, source.elements
    if size == ALL:
        return replace(options, group_size=elements)
    if isinstance(size, int) and elements % size:
        divisors = [each for each in range(1, elements + 1) if elements % each == 0]
        nearest = [x for x in divisors if x < size][-1:] + [x for x in divisors if x > size][:1]
        raise InputError(
            f"group_size: {size} does not divide the {elements} elements; "
            f"use {' or '.join(map(str, nearest))}"
        )
    return options


def _positions(source: Source) -> Tensor | None:
    """Of a scenario's elements in its plane, [N, 2] in wavelengths from its centre."""
    origins = source.origin if isinstance(source.origin, list) else [source.origin]
    found = []
    for origin in origins:
        if "scenario" not in (origin or {}):
            return None
        grid = Layout(scenario := Scenario.parse(origin["scenario"])).surface
        places = grid.local(grid.points())[:, :2] / scenario.wavelength
        found.append(torch.tensor(places, dtype=source.dtype, device=CPU))
    return found[0] if all(each.allclose(found[0]) for each in found) else None


def response_for(source: Source, options: Options, given: bool = False) -> Response | None:
    """None for a diagonal surface. An own one whose controls are `given` is only scored."""
    if (model := options.surface_model) is not None:
        make = load_code("surface_model", model, made=False) if isinstance(model, str) else model
        with torch.inference_mode(False):
            return OwnSurface(
                make, source, _positions(source), band_of(source), options.seed, given
            )
    return Blocks(size) if isinstance(size := options.group_size, int) and size > 1 else None
