import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_device_path_gives_what_the_cpu_gives():
    cases = Path(__file__).with_name("on_the_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(cases)]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
