import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest

import pyomo_sdasm


@pytest.fixture
def until():
    """Wait for a condition. The deadline only turns a hang into a failure."""

    def wait(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, "the condition never came true"
            time.sleep(0.02)

    return wait


@pytest.fixture
def gone():
    def is_gone(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return is_gone


@pytest.fixture
def driver(tmp_path):
    """Start Python code as a driver in a session of its own, in the test's folder."""
    started = []

    def start(code):
        root = str(Path(pyomo_sdasm.__file__).parents[1])
        (tmp_path / "driver.py").write_text(textwrap.dedent(code))
        started.append(
            subprocess.Popen(
                [sys.executable, "driver.py"],
                cwd=tmp_path,
                env={**os.environ, "PYTHONPATH": root},
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()
