"""What came of one true evaluation, and how a returned value is judged."""

import math
import reprlib
import textwrap
from dataclasses import dataclass
from typing import Any

_LONGEST_CAUSE = 300


@dataclass(frozen=True)
class Outcome:
    """The declared outputs, or `None` and the cause of the failure in one line.

    A `fatal` failure would recur at every point, so trying another one is pointless.
    """

    values: dict[str, float] | None
    cause: str = ""
    seconds: float = 0.0
    fatal: bool = False


def judge(returned: Any, outputs: tuple[str, ...]) -> Outcome:
    """Take the declared outputs from whatever the true function returned."""
    # Duck typing admits a pandas Series, which is not a Mapping.
    if not hasattr(returned, "keys"):
        example = ", ".join(f"{name!r}: ..." for name in outputs)
        return Outcome(
            None,
            f"expected a mapping from output names to numbers, received {_show(returned)}; "
            f"return {{{example}}}",
            fatal=True,
        )
    missing = [name for name in outputs if name not in returned]
    if missing:
        return Outcome(
            None,
            f"expected the outputs {', '.join(outputs)}, received {_show(dict(returned))}; "
            f"return {', '.join(missing)} too, or change the names in outputs=",
            fatal=True,
        )
    values = {}
    for name in outputs:
        value = returned[name]
        if isinstance(value, list | tuple) or getattr(value, "size", 1) != 1:
            return Outcome(
                None,
                f"expected one number for {name}, received {_show(dict(returned))}; "
                "return each number under its own name",
                fatal=True,
            )
        try:
            values[name] = float(value.item() if hasattr(value, "item") else value)
        except (TypeError, ValueError, OverflowError):
            return Outcome(None, f"returned {_show(value)} for {name}")
        if not math.isfinite(values[name]):
            shown = "NaN" if math.isnan(values[name]) else values[name]
            return Outcome(None, f"returned {shown} for {name}")
    return Outcome(values)


def describe(error: BaseException) -> str:
    """The type and message of an exception, as a cause."""
    return one_line(f"{type(error).__name__}: {error}").removesuffix(":")


def one_line(text: str) -> str:
    """Text of any length, cut to fit a cell of a table."""
    line = " ".join(text.split())
    return line if len(line) <= _LONGEST_CAUSE else line[: _LONGEST_CAUSE - 3] + "..."


def _show(value: Any) -> str:
    # Generous, since a misnamed result may have cost hours and this is its only record.
    shortener = reprlib.Repr()
    shortener.maxdict = shortener.maxlist = shortener.maxtuple = 30
    shortener.maxother = 100
    return textwrap.shorten(shortener.repr(value), 2000)
