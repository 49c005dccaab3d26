import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
SCRIPT = [sys.executable, str(Path(__file__).with_name("sharded.py"))]


def test_four_devices_agree_with_one_and_draws_stay_put():
    assert "agreed" in subprocess.check_output(SCRIPT, text=True, timeout=500)


def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen([*SCRIPT, port, rank], stdout=subprocess.PIPE, text=True, env=env)
        for rank in "01"
    ]
    try:
        assert all("agreed" in worker.communicate(timeout=500)[0] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
