"""Run `on_device.py` as a user's program runs: in a process of its own, without `conftest.py`'s settings."""

import os
import subprocess
import sys


def test_on_the_default_device(pytestconfig):
    users = {name: os.environ[f"USERS_{name}"] for name in ("JAX_PLATFORMS", "XLA_FLAGS")}
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | os.environ | users
    command = [sys.executable, "-m", "pytest", "--noconftest", "tests/devices/on_device.py"]
    assert subprocess.run(command, cwd=pytestconfig.rootpath, env=environment).returncode == 0
