import os

import numpy as np
import pandas as pd
import pytest

from pyomo_sdasm.runs.writing import write_atomically, write_csv


def test_cells_are_exact_and_hold_no_formulas(tmp_path):
    rows = [[np.float64(-1 / 3), np.int64(-2), "=1+1"], [np.nan, None, 'a, "b"\rc']]
    write_csv(tmp_path / "t.csv", ["x", "n", "@note"], rows)
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == f"{-1 / 3!r},-2,'=1+1"
    frame = pd.read_csv(tmp_path / "t.csv")
    assert list(frame["'@note"]) == ["'=1+1", 'a, "b"\rc']
    assert frame.loc[1, ["x", "n"]].isna().all()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    write_atomically(tmp_path / "f", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_atomically(tmp_path / "f", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"f": b"old"}
