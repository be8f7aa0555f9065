"""Tests that need port 53, which they get in a network namespace of their own."""

import functools
import os
import subprocess
import sys

import pytest

from tests.support.paths import ROOT
from tests.support.programs import require


def in_network_namespace(test):
    """Runs the test again in a new pytest process, which has only a loopback interface."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        if os.environ.get("HDNS_IN_NAMESPACE"):
            subprocess.run([require("ip"), "link", "set", "lo", "up"], check=True)
            return test(*args, **kwargs)
        require("ip")
        unshare = [require("unshare"), "--net", *(["--map-root-user"] if os.geteuid() else [])]
        if subprocess.run([*unshare, "true"], capture_output=True).returncode:
            pytest.skip("this user may not make a network namespace")
        node = os.environ["PYTEST_CURRENT_TEST"].rpartition(" ")[0]
        env = os.environ | {"HDNS_IN_NAMESPACE": "1"}
        result = subprocess.run(
            [*unshare, sys.executable, "-m", "pytest", "-q", node],
            cwd=ROOT,
            env=env,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        if "1 passed" not in result.stdout:
            pytest.skip(result.stdout)
        return None

    return run
