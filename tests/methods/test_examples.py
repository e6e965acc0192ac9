"""The examples in docstrings and on the methods page."""

import doctest
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import pytest

from stream_agg import methods

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "methods.md"
FOUND = pkgutil.walk_packages(methods.__path__, f"{methods.__name__}.")
EXAMPLES = [
    test
    for module in FOUND
    for test in doctest.DocTestFinder().find(import_module(module.name))
    if test.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_a_docstring_example_is_right(example):
    assert not doctest.DocTestRunner().run(example).failed


def test_the_examples_on_the_methods_page_are_right():
    session = "\n".join(re.findall(r"```pycon\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL))
    example = doctest.DocTestParser().get_doctest(session, {}, PAGE.name, str(PAGE), 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed


def test_the_methods_page_names_every_method_and_setting():
    page = PAGE.read_text("utf-8")
    for name, method in methods.available().items():
        for word in (name, *(() if name == "auto" else method.__struct_fields__)):
            assert f"`{word}`" in page, name
