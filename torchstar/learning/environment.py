"""`environment`. Gymnasium is an extra, so it is imported only when that is called."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch

from torchstar.api.keywords import with_keywords
from torchstar.api.sources import prepared
from torchstar.errors import InputError, require_integer
from torchstar.io.atomic import PathLike
from torchstar.learning.instances import Instances
from torchstar.problem.option_table import OPTIONS, options_of_command
from torchstar.problem.options import Options, on_or_off
from torchstar.problem.parts import require_compatible
from torchstar.sources.source import Source

if TYPE_CHECKING:
    from torchstar.learning.episodes import Environment

_MOST_STEPS = 10**6
_OPTIONS = {name: OPTIONS[name] for name in ("seed", *options_of_command("train"))}


@with_keywords(_OPTIONS)
def environment(
    source: Source | PathLike,
    *,
    episode_steps: int = 1,
    beams: bool = False,
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    **keywords: Any,
) -> "Environment":
    """A `gymnasium.Env` whose episode is one known channel, and whose reward is the objective.

    An observation has the products G·diag(q_k), the direct links and the last action. If Θ is a
    matrix, it has the products for each of its entries. An action is numbers in [−1, 1], which are
    projected onto a feasible surface. `env.as_method(policy)` gives a trained agent to `solve`,
    `compare` and `sweep`. It needs `pip install torchstar[gym]`.

    Args:
        source: anything that `solve` takes. Of a link set, the `holdout` is never shown.
        episode_steps: how many actions the agent takes on each channel.
        beams: whether the action has the beams too. Otherwise the precoder makes them.
        overrides, device: as in `solve`.
        options: ...

    Raises:
        InputError: for any input that cannot be used.
    """
    if find_spec("gymnasium") is None:
        raise InputError("environment: it needs Gymnasium; pip install 'torchstar[gym]'")
    from torchstar.learning.episodes import Environment

    require_integer("episode_steps", episode_steps, 1, _MOST_STEPS)
    if not isinstance(beams, bool):
        raise InputError(f"beams: got {beams!r}; give True or False")
    if not keywords.setdefault("instantaneous", True):
        raise InputError("instantaneous: an episode is always one known channel; leave it out")
    options = Options(**keywords)
    with prepared(source, device, overrides) as loaded:
        switches = {"environment": "on", "pilot_dbm": on_or_off(loaded.pilots is not None)}
        require_compatible(switches | {"target_rate": on_or_off(options.target_rate is not None)})
        instances = Instances(loaded, options)
        instances.to(loaded.device)
        return Environment(instances, episode_steps, beams)
