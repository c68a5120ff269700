"""The package's shape and its public face. `lint-imports` checks the direction of imports."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import fairopt as fo


def test_type_checkers_see_every_public_name():
    tree = ast.parse(Path(fo.__file__).read_text("utf-8"))
    typed = {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias) and node.asname}
    assert typed == set(dir(fo))


def test_the_api_page_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"`(?:datasets\.)?(\w+)[`(]", page))
    assert {*fo.__all__, *fo.datasets.__all__} - listed == set()


@pytest.mark.parametrize("name", fo.__all__)
def test_public_names_are_documented(name):
    public = getattr(fo, name)
    is_plain_error = inspect.isclass(public) and issubclass(public, Exception)
    assert re.search(r"(Parameters|Attributes)\n *---", public.__doc__) or is_plain_error
    for attribute, member in vars(public).items():
        if not attribute.startswith("_") and (
            inspect.isfunction(member) or type(member) is property
        ):
            summary = inspect.getdoc(getattr(public, attribute))
            assert member.__name__ == "<lambda>" if summary is None else "Internal" not in summary
