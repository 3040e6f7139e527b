"""System programs, free ports and patient waiting."""

import os
import shutil
import time

import pytest

from monitor.fleet.local_cluster import free_ports


def program(name):
    """The path of a system program; the test skips where it is absent."""
    path = shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


def free_port():
    return free_ports(1)[0]


def wait_for(condition, timeout_s=90, what="the condition"):
    """The first truthy value of `condition()`. The limit is generous: it guards, it does not measure."""
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        if value := condition():
            return value
        time.sleep(0.05)
    raise AssertionError(f"gave up waiting for {what}")
