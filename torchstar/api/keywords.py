"""Gives a public function the declared options as its keywords."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from torchstar.problem.option_table import Option

Function = TypeVar("Function", bound=Callable[..., Any])
_PLACEHOLDER = re.compile(r"^( +)options: \.\.\.$", re.MULTILINE)


def _documented(name: str, option: Option, indent: str) -> str:
    """An entry of a docstring's `Args`, with keywords in place of flags."""
    text = f"{name}: {option.help} {option.details}"
    text = re.sub(r"--([\w-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)
    return textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=f"{indent}    ")


def with_keywords(options: Mapping[str, Option]) -> Callable[[Function], Function]:
    """For a function whose last parameter is `**keywords`, which gets those that the caller gives.

    `help` and `inspect.signature` show each option as a keyword, and any other is a `TypeError`.
    A line `options: ...` in the docstring is replaced by their descriptions.
    """
    keywords = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.annotation
        )
        for name, each in options.items()
    ]

    def descriptions(line: re.Match[str]) -> str:
        return "\n".join(_documented(name, each, line[1]) for name, each in options.items())

    def decorate(function: Function) -> Function:
        written = inspect.signature(function)
        *named, _ = written.parameters.values()
        signature = written.replace(parameters=[*named, *keywords])

        @functools.wraps(function)
        def public(*arguments: Any, **given: Any) -> Any:
            for name in given:
                if name not in signature.parameters:
                    raise TypeError(
                        f"{function.__name__}() got an unexpected keyword argument {name!r}"
                    )
            return function(*arguments, **given)

        public.__signature__ = signature  # type: ignore[attr-defined]
        public.__doc__ = _PLACEHOLDER.sub(descriptions, function.__doc__ or "")
        return cast(Function, public)

    return decorate
