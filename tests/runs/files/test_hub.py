import errno
import http.server
import os
import subprocess
import sys
import threading

import datasets
import pytest

from loco_hf.runs.files import hub

STATUS = {"Down": 503, "Busy": 429}


class Hub(http.server.BaseHTTPRequestHandler):
    """Answers with the error code that the repository is named after."""

    def do_HEAD(self):
        code = self.path.split("/")[2]
        self.send_response(STATUS.get(code, 401))
        self.send_header("X-Error-Code", code)
        self.end_headers()


def test_a_gated_missing_or_unreachable_model_gets_a_one_line_remedy(tmp_path):
    code = (
        "from loco_hf.runs.files.hub import *\n"
        "for name in 'GatedRepo', 'RepoNotFound', 'Down', 'Busy':\n"
        "    try: check_reachable('org/' + name, None, 'config.json', '--model')\n"
        "    except HubError as error: print(error)"
    )
    with http.server.HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        variables = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HUB_OFFLINE": "0"}
        environ = os.environ | variables | {"HF_HOME": str(tmp_path), "NO_PROXY": "127.0.0.1"}
        result = subprocess.run(
            [sys.executable, "-c", code], env=environ, capture_output=True, text=True, timeout=60
        )
        server.shutdown()
    gated, missing, down, busy = result.stdout.splitlines()
    assert "is gated" in gated and "hf auth login" in gated
    assert "check the name" in missing
    assert "503" in down and "--model PATH" in down
    assert "rate of requests" in busy and "network" not in busy


def wrapped(cause):
    error = datasets.exceptions.DatasetGenerationError("An error occurred while generating the dataset")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (wrapped(OSError(errno.ENOSPC, "No space left on device")), "disk has no room.*HF_HOME"),
        (OSError("Not enough disk space. Needed: 9 GiB"), "disk has no room.*9 GiB"),
        (PermissionError(errno.EACCES, "Permission denied", "/cache"), "/cache.*writable"),
        (RuntimeError("Dataset scripts are no longer supported, but found set.py"), "loading script"),
        (datasets.exceptions.DataFilesNotFoundError("No (supported) data files found"), "data files found"),
        (wrapped(TypeError("Couldn't cast array")), "TypeError: Couldn't cast array"),
    ],
)
def test_the_real_cause_is_kept_at_a_load_and_in_a_stream(error, message, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(datasets, "load_dataset", fail)
    for attempt in (
        lambda: hub.load_dataset("org/set", None, None, "train", False),
        lambda: list(hub.rows_of(map(fail, [1]), "org/set")),
    ):
        with pytest.raises(hub.HubError, match=message) as raised:
            attempt()
        assert "network" not in str(raised.value)


def test_being_offline_is_blamed_on_that():
    with pytest.raises(hub.HubError, match="check the network and HF_HUB_OFFLINE"):
        hub.load_dataset("org/set", None, None, "train", False)
