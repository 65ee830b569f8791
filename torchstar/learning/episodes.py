"""The Gymnasium environment. Only `environment` imports it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.learning.coding import LARGEST, Coding
from torchstar.learning.instances import Instances
from torchstar.networks.base import keep_record
from torchstar.problem.instances import KnownChannels
from torchstar.problem.problem import Problem
from torchstar.problem.slots import Slots
from torchstar.tensors import CPU, generator, own_precision
from torchstar.user_code import name_of

_MOST_CHANNELS, _MOST_NUMBERS = 256, 2**22  # in a batch, which is drawn for so many episodes


def _action(given: Any, size: int) -> np.ndarray:
    """Checked, and clipped to [−1, 1]."""
    try:
        action = np.asarray(given.numpy(force=True) if isinstance(given, Tensor) else given)
    except ValueError:  # Stable-Baselines3's `predict` gives a pair, for one.
        action = np.asarray(None)
    if action.shape != (size,) or action.dtype.kind not in "iuf":
        got = f"{type(given).__name__} of shape {action.shape}"
        raise InputError(f"action: got {got}; give one array of {size} real numbers")
    if not np.isfinite(action).all():
        raise InputError("action: it has NaN or infinity; give numbers in [−1, 1]")
    return action.clip(-1, 1).astype(np.float32)


def _observed(coding: Coding, problem: Problem) -> np.ndarray:
    return coding.observed(problem).to(CPU, torch.float32).numpy()


class Environment(gymnasium.Env[np.ndarray, np.ndarray]):
    """An episode is one fresh channel of the training stream; under `ts`, one of its slots."""

    def __init__(self, instances: Instances, episode_steps: int, beams: bool) -> None:
        self._instances, self._episode_steps = instances, episode_steps
        source = instances.problem.training
        numbers = source.subcarriers * source.columns * source.antennas * source.elements
        numbers *= instances.problem.response.group
        self._batch = min(_MOST_CHANNELS, max(8, _MOST_NUMBERS // numbers))
        # The scales do not follow the seed, so an agent suits every environment of its problem.
        self._coding = Coding.of(instances.batch(self._batch, generator(0, "training"))[0], beams)
        observed, acted = self._coding.sizes
        self.observation_space = gymnasium.spaces.Box(-LARGEST, LARGEST, (observed,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, (acted,), np.float32)
        self._waiting: list[tuple[Problem, int, np.ndarray]] = []
        self._steps_left, self._seeded = 0, False

    def _draw(self) -> None:
        batch = self._instances.batch(self._batch, self.np_random)[0]
        slots = Slots.of(batch, every_node=True).problems
        observed = [_observed(self._coding, each) for each in slots]
        turns = enumerate(self.np_random.integers(len(slots), size=slots[0].count))
        self._waiting = [(slots[slot], at, observed[slot][at]) for at, slot in turns]

    @torch.no_grad()
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The first call without a `seed` takes the one that the environment was made with."""
        if seed is None and not self._seeded:
            seed = self._instances.given.seed
        super().reset(seed=seed)
        self._seeded = True
        if seed is not None or not self._waiting:
            with own_precision():
                self._draw()
        batch, at, self._channel = self._waiting.pop()
        assert isinstance(batch.instances, KnownChannels)
        known = batch.instances.known.select(torch.tensor([at], device=batch.training.device))
        instances = replace(batch.instances, known=known, inexact=False)
        self._problem = replace(batch, instances=instances)
        self._steps_left = self._episode_steps
        return np.append(self._channel, np.zeros(self._coding.sizes[1], np.float32)), {}

    @torch.no_grad()
    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """A utility's constraints are in `info["constraints"]`, and not in the reward.

        An episode of several steps ends as truncated, since an observation does not show the time.
        """
        if not self._steps_left:
            raise gymnasium.error.ResetNeeded("step: no episode is under way; call reset")
        action, problem = _action(action, self._coding.sizes[1]), self._problem
        with own_precision():
            surfaces, beams = self._coding.design(problem, torch.from_numpy(action)[None])
            outputs = problem.outputs(problem.response.held(surfaces), 1, beams)[0].numpy(
                force=True
            )
        if not np.isfinite(outputs).all():
            raise InputError("utility: it gave NaN or infinity for this action; mend the utility")
        self._steps_left -= 1
        ended, single = not self._steps_left, self._episode_steps == 1
        info = {"constraints": outputs[1:]} if len(outputs) > 1 else {}
        observation = np.append(self._channel, action)
        return observation, float(outputs[0]), single, ended and not single, info

    def as_method(self, policy: Callable[[np.ndarray], Any]) -> Callable[[Problem], Iterator[Any]]:
        """The method that runs an episode on each channel, and gives the last action's design.

        `policy` maps one observation to one action. The method has its name, or else `agent`.
        """
        if not callable(policy):
            raise InputError(
                f"policy: got {type(policy).__name__}; give a function of an observation, such as "
                "lambda x: agent.predict(x, deterministic=True)[0]"
            )
        coding, steps = self._coding, self._episode_steps

        def agent(problem: Problem) -> Iterator[Any]:
            if not problem.instances.exact:
                raise InputError("an agent needs known channels; use instantaneous, without pilots")
            channels, size = _observed(coding, problem), coding.sizes[1]
            actions = np.zeros((problem.count, size), np.float32)
            for _ in range(steps):
                observations = np.concatenate([channels, actions], 1)
                actions = np.stack([_action(policy(each), size) for each in observations])
                surfaces, beams = coding.design(problem, torch.from_numpy(actions))
                yield surfaces if beams is None else (surfaces, beams)

        if name_of(policy).isidentifier():
            agent.__name__ = name_of(policy)
        keep_record(agent, self._instances.record())
        return agent
