"""docs/commands.md and the examples in --help, against the commands themselves."""

import re
import shlex
from pathlib import Path

import click
import pytest

from pyomo_sdasm.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "commands.md").read_text("utf-8")


def flags(command):
    return {param.opts[0] for param in command.params if isinstance(param, click.Option)}


def test_the_page_lists_each_command_with_its_options():
    rows = re.findall(r"^\| `sdasm (\w+).*\|(.*)\|$", PAGE, re.MULTILINE)
    listed = {name: set(re.findall(r"`(.+?)`", cell)) for name, cell in rows}
    assert listed == {name: flags(command) for name, command in main.commands.items()}


def test_the_page_explains_each_option():
    explained = set(re.findall(r"^\| `(-[-\w]+)", PAGE, re.MULTILINE))
    assert explained == set().union(*map(flags, main.commands.values()))


@pytest.mark.parametrize("name", main.commands)
def test_help_has_examples_that_parse(name):
    command = main.commands[name]
    examples = re.findall(rf"^\s+sdasm {name}\b([^>\n]*)", command.help, re.MULTILINE)
    assert examples
    for example in examples:
        command.make_context(name, shlex.split(example))
