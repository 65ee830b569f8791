"""The keywords that `solve` and `evaluate` get from the declared options."""

import inspect
import re

import pytest

import torchstar


def test_the_docstring_of_solve_describes_each_keyword_once():
    described = re.findall(r"^    (\w+): ", inspect.getdoc(torchstar.solve), re.MULTILINE)
    keywords = [*inspect.signature(torchstar.solve).parameters]
    assert sorted(described) == sorted([*keywords, "InputError"])


@pytest.mark.parametrize("keyword", ["phase_bit", "may_switch"])
def test_a_keyword_that_solve_does_not_show_is_refused(keyword):
    with pytest.raises(TypeError, match=f"solve.*unexpected keyword argument '{keyword}'"):
        torchstar.solve("paper", **{keyword: 1})
    with pytest.raises(torchstar.InputError, match=f"unknown value '{keyword}'"):
        torchstar.sweep("paper", {"seed": [0]}, **{keyword: 1})


def test_evaluate_refuses_an_option_of_the_search():
    with pytest.raises(TypeError, match="evaluate.*unexpected keyword argument 'starts'"):
        torchstar.evaluate("paper", None, starts=2)
