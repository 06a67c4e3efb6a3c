"""A Pyomo that has renamed a private attribute is named as the cause."""

import re
from pathlib import Path

import pytest

import pyomo_sdasm as sd
from pyomo_sdasm import pyomo_private
from tests import toys

NAMES = [
    "_rule",
    "_rule_init",
    "_rule_bounds",
    "_rule_domain",
    "_lb",
    "_ub",
    "_fcn",
    "_fe",
    "_default",
    "_smap",
    "__block_scope__",
]


def renamed(name):
    """Our own file, as if it used a name that Pyomo no longer has."""
    source = Path(pyomo_private.__file__).read_text()
    scope = {}
    exec(re.sub(rf"(?<=[.\"]){name}\b", f"{name}_old", source), scope)
    return scope["require_private_names"]


@pytest.mark.parametrize("name", NAMES)
def test_a_renamed_attribute_is_named_and_the_model_is_not_blamed(name, monkeypatch):
    if name == "_default" and not hasattr(toys.pyo.Param(), "_default"):
        name = "_rule"  # this Pyomo has no _default
    monkeypatch.setattr("pyomo_sdasm.transcription.pipeline.require_private_names", renamed(name))
    with pytest.raises(sd.SdasmError, match=rf"Pyomo \S+ has changed .*{name}") as caught:
        sd.check(toys.problem())
    assert not isinstance(caught.value, sd.ModelError)


def test_no_other_file_uses_them():
    used = re.compile(rf"(?<!self)\.({'|'.join(NAMES)}|_ex_model|_data)\b|__block_scope__")
    files = Path(sd.__file__).parent.rglob("*.py")
    assert [file.name for file in files if used.search(file.read_text())] == ["pyomo_private.py"]
