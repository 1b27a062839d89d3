"""`python -m loco_hf.run`."""

import atexit
import json
import os
import subprocess
import sys
import zipapp

import pytest

from loco_hf import run
from tests.environments.launch import train_plain_program
from tests.workers import run_ranks

SELF_PORTRAIT = """
import atexit, json, pickle, sys
class Own: pass
def late():
    print(type(pickle.loads(pickle.dumps(Own()))) is Own, sys.argv)
atexit.register(late)
print(json.dumps([sys.argv, sys.path[0], __name__, __file__, __package__, __spec__ and __spec__.name]))
print(vars(sys.modules["__main__"]) is globals(), [name for name in ("torch", "transformers") if name in sys.modules])
"""
LAUNCHER = ["-m", "loco_hf.run"]


def python(folder, *arguments, **variables):
    environ = {**os.environ, "WORLD_SIZE": "1", **variables}
    environ = {name: value for name, value in environ.items() if value is not None}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environ, capture_output=True, text=True, timeout=60)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "tools").mkdir()
    for name in ("tools/train.py", "tools/__main__.py"):
        (tmp_path / name).write_text(SELF_PORTRAIT)
    (tmp_path / "tools/__init__.py").touch()
    (tmp_path / "link.py").symlink_to("tools/train.py")
    zipapp.create_archive(tmp_path / "tools", tmp_path / "tools.pyz")
    return tmp_path


@pytest.mark.parametrize(
    "program", ["tools/train.py", "link.py", "tools", "tools.pyz", "-m tools.train", "-m tools"]
)
def test_the_program_sees_what_python_would_show_it(folder, program):
    arguments = [*program.split(), "-m", "--help", "two words", ""]
    plain, launched = python(folder, *arguments), python(folder, *LAUNCHER, *arguments)
    assert launched.stdout == plain.stdout
    assert "True []\nTrue [" in launched.stdout
    assert launched.returncode == 0
    assert launched.stderr.count("LoCo") == launched.stderr.count("LoCo did nothing") + 1 == 2


@pytest.mark.parametrize("flag", ["--local_rank=1", "--local-rank=1"])
def test_a_launchers_rank_flag_reaches_the_program(folder, flag):
    shown = python(folder, *LAUNCHER, flag, "link.py", "x").stdout
    assert json.loads(shown.splitlines()[0])[0] == ["link.py", flag, "x"]


@pytest.mark.parametrize(
    ("code", "is_told"),
    [
        ("raise SystemExit(7)", True),
        ("raise SystemExit('bad data')", True),
        ("1 / 0", False),
        ("raise KeyboardInterrupt", False),
        ("def (", False),
    ],
)
def test_the_exit_status_and_the_error_are_the_programs(tmp_path, code, is_told):
    (tmp_path / "train.py").write_text(code)
    plain, launched = python(tmp_path, "train.py"), python(tmp_path, *LAUNCHER, "train.py")
    assert launched.returncode == plain.returncode != 0
    assert all(line in launched.stderr for line in plain.stderr.splitlines()[-1:])
    assert ("LoCo did nothing" in launched.stderr) == is_told


@pytest.mark.parametrize(
    ("arguments", "variables", "cause"),
    [
        ([], {}, "name a script"),
        (["-m"], {}, "name a script"),
        (["--bits", "4", "link.py"], {}, "before any option"),
        (["tools.train"], {}, "no file tools.train. For a module, write"),
        (["-m", "absent.train"], {}, "no module absent.train"),
        (["-m", "link.py"], {}, "leave the second -m out"),
        (["."], {}, "has no __main__.py"),
        (["link.py"], {"LOCO_BITS": "5"}, "LOCO_BITS=5"),
    ],
)
def test_a_bad_command_is_refused_before_the_program_runs(folder, arguments, variables, cause):
    result = python(folder, *LAUNCHER, *arguments, **variables)
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr
    assert "Traceback" not in result.stderr


def test_a_misspelt_setting_and_a_missing_launcher_are_named_at_the_start(folder):
    variables = {"LOCO_WEIGHTS_BITS": "4", **dict.fromkeys(run._LAUNCHER_VARIABLES)}
    first, second, _ = python(folder, *LAUNCHER, "link.py", **variables).stderr.splitlines()
    assert "Did you mean LOCO_WEIGHT_BITS?" in first
    assert "without torchrun" in second
    assert python(folder, *LAUNCHER, "link.py", RANK="1", **variables).stderr == ""


TRAINS_TWICE = """
import sys
from loco_hf import LoCoCallback, LoCoConfig
from tests.training import make_trainer

trainer = make_trainer("fsdp2", {"bits": 2} if sys.argv[1] == "at once" else None, ".", max_steps=1)
trainer.train()
if sys.argv[1] == "later":
    trainer.add_callback(LoCoCallback(LoCoConfig(bits=2)))
trainer.train()
callbacks = [each.plugin.config.bits for each in trainer.callback_handler.callbacks if isinstance(each, LoCoCallback)]
"""


def run_in_this_process(script, when):
    os.chdir(script.parent)
    os.environ["LOCO_BITS"] = "8"
    sys.argv = ["run.py", str(script), when]
    at_exit = []
    atexit.register = lambda *call, **_: at_exit.append(call)
    run.main()
    report, name = at_exit[0]
    report(name)
    return sys.modules["__main__"].callbacks


@pytest.mark.parametrize(("when", "bits"), [("never", [8, 8]), ("at once", [2, 2]), ("later", [8, 2])])
def test_there_is_one_callback_and_the_programs_own_wins(when, bits, tmp_path):
    (tmp_path / "train.py").write_text(TRAINS_TWICE)
    ranks = run_ranks(run_in_this_process, tmp_path / "train.py", when)
    assert ranks == [bits[-1:]] * 2
    output = ranks.output[0]
    assert [int(rest[0]) for rest in output.split("sending ")[1:]] == bits
    assert ("differ from LOCO_*" in output) == (when != "never")
    assert "did nothing" not in output


@pytest.mark.slow
def test_an_unedited_program_trains_with_loco_under_torchrun(tmp_path):
    train_plain_program(sys.executable, tmp_path)
