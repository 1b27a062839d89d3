"""Reading a printed config and command as the shell and `accelerate launch` would, and training with them."""

import json
import subprocess

from loco_hf.runs.cost import RUNTIMES, Cluster, Job
from loco_hf.runs.cost.launch import CONFIG_FILE, launch_for
from loco_hf.runs.cost.search import Setup
from tests.docs.running import _run_as_python
from tests.environments.launch import PROGRAMS
from tests.workers import run_ranks

SCRIPT = "my $(touch hacked) 'run'.py"
OPTIONS = ["--max_steps=2", "--output_dir=out", "--report_to=none", "--logging_steps=1", "--save_strategy=no"]
REPORT = """
    import json, pathlib
    accelerator, state = trainer.accelerator, trainer.accelerator.state
    facts = {
        "kind": accelerator.distributed_type.value,
        "ranks": accelerator.num_processes,
        "precision": accelerator.mixed_precision,
        "accumulation": arguments.gradient_accumulation_steps,
        "syncs": accelerator.gradient_state.plugin_kwargs.get("sync_each_batch", False),
        "reshards": getattr(getattr(state, "fsdp_plugin", None), "reshard_after_forward", None),
        "mesh": getattr(getattr(model.model.norm.weight, "device_mesh", None), "shape", None),
        "zero": state.deepspeed_plugin and state.deepspeed_plugin.zero_stage,
        "clipping": state.deepspeed_plugin and trainer.model_wrapped.gradient_clipping(),
        "steps": trainer.state.global_step,
    }
    if accelerator.is_main_process:
        pathlib.Path("facts.json").write_text(json.dumps(facts))
"""


def write_launch(folder, nodes, ranks, sharding, mode="stock", on_cpu=True, script=SCRIPT, **job):
    """Write the printed config, and a script that reports how it was run. Return the printed command."""
    setup = Setup.project(Job(1e9, 1, sharding, **job), Cluster(nodes, ranks, 1e9), RUNTIMES["gpu"], mode)
    launch = launch_for(setup, script, on_cpu)
    (folder / CONFIG_FILE).write_text(launch.config)
    # The one thing that the notes ask a script on CPUs to do.
    first = "import loco_hf; loco_hf.enable_cpu_fsdp()\n" * ("enable_cpu_fsdp" in " ".join(launch.notes))
    (folder / script).write_text(first + (PROGRAMS / "plain_trainer.py").read_text() + REPORT)
    return launch.command.replace("FIRST_NODE", "127.0.0.1")


def read_launch(command, folder):
    """Return the options that `accelerate launch` ends up with, and the variables that it gives its workers."""
    from accelerate.commands import launch

    echo = 'accelerate() { env | grep ^LOCO_; printf "\\0%s" "$@"; }\n'
    shell = subprocess.run(
        ["bash", "-c", echo + command], cwd=folder, capture_output=True, text=True, check=True
    )
    settings, subcommand, *words = shell.stdout.split("\0")
    assert subcommand == "launch"
    args = launch.launch_command_parser().parse_args(words)
    args.config_file, args.main_process_port = str(folder / args.config_file), 0
    args, defaults, _ = launch._validate_launch_command(args)
    if args.use_deepspeed:
        args.deepspeed_fields_from_accelerate_config = ",".join(
            [*defaults.deepspeed_config, "mixed_precision"]
        )
        variables = launch.prepare_deepspeed_cmd_env(args)[1]
    elif args.use_fsdp or args.multi_gpu:
        variables = launch.prepare_multi_gpu_env(args)
    else:
        variables = launch.prepare_simple_launcher_cmd_env(args)[1]
    own = {
        name: value
        for name, value in variables.items()
        if name.startswith(("ACCELERATE_", "FSDP_", "PARALL"))
    }
    return args, own | dict(line.split("=", 1) for line in settings.splitlines())


def train_forked(command, folder):
    """Train on forked ranks, which stand in for the launcher's. Return the output and the script's report."""
    args, variables = read_launch(command, folder)
    arguments = [*["-m"] * bool(args.module), args.training_script, *args.training_script_args, *OPTIONS]
    layout = {"world": args.num_processes, "per_node": args.num_processes // args.num_machines}
    results = run_ranks(_run_as_python, arguments, variables, folder, join=False, timeout=240, **layout)
    assert not (folder / "hacked").exists()
    return results.output[0], json.loads((folder / "facts.json").read_text())
