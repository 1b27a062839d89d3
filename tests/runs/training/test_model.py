import http.server
import os
import subprocess
import sys
import threading

import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.recipe.schema import LoraSpec, ModelSpec
from loco_hf.runs.training.model import build_model, byte_tokenizer, load_config, load_tokenizer
from tests.runs import shrunk


@pytest.mark.parametrize(
    ("name", "vocabulary", "billions"),
    [
        ("gpt2-345m/openwebtext", 50257, 0.345),
        ("llama2-0.8b/scratch", 32000, 0.8),
        ("llama2-8b/scratch-zeropp", 32000, 8),
        ("moe-0.5b/scratch", 32000, 0.5),
        ("moe-2b/scratch", 32000, 2),
    ],
)
def test_models_from_scratch_have_the_papers_sizes(name, vocabulary, billions):
    recipe = load_recipe(name, [f"--model_config.vocab_size={vocabulary}"])
    config = load_config(recipe.model, byte_tokenizer(), recipe.data.max_length)
    model = build_model(recipe.model, None, config, empty=True)
    assert model.num_parameters() / 1e9 == pytest.approx(billions, rel=0.07)


def test_what_would_fail_in_the_workers_is_found_from_the_config(tmp_path):
    tokenizer, spec = byte_tokenizer(), ModelSpec(shrunk.save_model(tmp_path))
    misspelt = load_recipe("quickstart", ["--model_config.hiden_size=8"]).model
    with pytest.raises(LoCoError, match=r"Did you mean `model_config\.hidden_size`"):
        load_config(misspelt, tokenizer, 8)
    with pytest.raises(LoCoError, match=r"--data\.max_length 2048 or less"):
        load_config(spec, tokenizer, 4096)
    with pytest.raises(LoCoError, match=r"`lora`.*query"):
        build_model(spec, LoraSpec(target_modules=["query"]), load_config(spec, tokenizer, 8), empty=True)
    (tmp_path / "model.safetensors").unlink()
    with pytest.raises(LoCoError, match="no model weights"):
        load_config(spec, tokenizer, 8)
    for file in tmp_path.glob("tokenizer*"):
        file.unlink()
    with pytest.raises(LoCoError, match="tokenizer"):
        load_tokenizer(spec)


class Hub(http.server.BaseHTTPRequestHandler):
    """Answers with the error code that the repository is named after."""

    def do_HEAD(self):
        code = self.path.split("/")[2]
        self.send_response(503 if code == "Down" else 401)
        self.send_header("X-Error-Code", code)
        self.end_headers()


def test_a_gated_missing_or_unreachable_model_gets_a_one_line_remedy(tmp_path):
    code = (
        "from loco_hf.runs.files.hub import *\n"
        "for name in 'GatedRepo', 'RepoNotFound', 'Down':\n"
        "    try: check_reachable('org/' + name, None, 'config.json', '--model')\n"
        "    except HubError as error: print(error)"
    )
    with http.server.HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        hub = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HUB_OFFLINE": "0"}
        environ = os.environ | hub | {"HF_HOME": str(tmp_path), "NO_PROXY": "127.0.0.1"}
        result = subprocess.run(
            [sys.executable, "-c", code], env=environ, capture_output=True, text=True, timeout=60
        )
        server.shutdown()
    gated, missing, down = result.stdout.splitlines()
    assert "is gated" in gated and "hf auth login" in gated
    assert "check the name" in missing
    assert "check the network" in down and "--model PATH" in down
