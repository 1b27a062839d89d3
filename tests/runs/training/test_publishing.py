"""`--push_to_hub`, against a stand-in for the Hub on loopback."""

import base64
import http.server
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from tests.runs import shrunk

TOKEN = "hf_" + "NotARealToken" * 3


class Hub(http.server.BaseHTTPRequestHandler):
    """Takes every file inline, and keeps each commit's files in `server.commits`."""

    def do_POST(self):
        body, answer = self.rfile.read(int(self.headers["Content-Length"])), {}
        if self.path == "/api/repos/create":
            answer = {"url": f"http://{self.headers['Host']}/me/mine"}
        elif "/preupload/" in self.path:
            files = json.loads(body)["files"]
            answer = {
                "files": [{"path": f["path"], "uploadMode": "regular", "shouldIgnore": False} for f in files]
            }
        elif "/commit/" in self.path:
            files = [line["value"] for line in map(json.loads, body.splitlines()) if line["key"] == "file"]
            self.server.commits.append({file["path"]: base64.b64decode(file["content"]) for file in files})
            self.server.credentials.add(self.headers["Authorization"])
            answer = {
                "commitUrl": f"http://{self.headers['Host']}/me/mine/commit/{'0' * 40}",
                "commitOid": "0" * 40,
            }
        content = json.dumps(answer).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.commits, server.credentials = [], set()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.slow
def test_the_whole_run_is_pushed_and_no_file_holds_the_token(hub, tmp_path):
    options = [*shrunk.overrides("smollm2/gsm8k", tmp_path), "--lora", "--report_to=tensorboard"]
    options += [
        "--push_to_hub",
        "--hub_model_id=me/mine",
        f"--hub_token={TOKEN}",
        "--hub_strategy=checkpoint",
    ]
    options += [f"--run_name=https://me:{TOKEN}@example.org"]  # Under any name, it is still a secret.
    variables = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "HF_HOME": str(tmp_path / "home")}
    variables |= {"HF_HUB_OFFLINE": "0", "HF_HUB_DISABLE_XET": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
    result = subprocess.run(
        [Path(sys.executable).with_name("loco"), "train", "smollm2/gsm8k", *options],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=280,
    )
    assert result.returncode == 0 and "Pushed the run to me/mine" in result.stdout, result.stdout

    out, last = tmp_path / "out", hub.commits[-1]
    assert {name: content for name, content in last.items() if "/" not in name} == {
        path.name: path.read_bytes() for path in out.iterdir() if path.is_file()
    }
    assert {"run.json", "trainer_state.json", "adapter_model.safetensors", "README.md"} <= set(last)
    assert b"\nbase_model: /" not in last["README.md"]
    assert len(hub.commits) > 1 and hub.credentials == {f"Bearer {TOKEN}"}
    contents = [content for commit in hub.commits for content in commit.values()]
    contents += [path.read_bytes() for path in out.rglob("*") if path.is_file()]
    assert not any(TOKEN.encode() in content for content in [*contents, result.stdout.encode()])
