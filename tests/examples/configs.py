"""Running a user's script, and `loco train`, under the shipped Accelerate configs."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import datasets
import torch
import torch.distributed as dist
from accelerate.commands import launch as accelerate_launch
from accelerate.state import AcceleratorState
from peft import AutoPeftModelForCausalLM, LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, Trainer, TrainingArguments

from loco_hf import LoCoCallback, LoCoConfig, enable_cpu_fsdp
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training import worker
from tests.environments.launch import flags, launch
from tests.ports import reserve_port
from tests.runs import shrunk
from tests.training import dataset, distance, joined
from tests.workers import ON_GPU, ROOT, run_ranks

CONFIGS = ROOT / "recipes/accelerate"
BIN = Path(sys.executable).parent
ONE_NODE, TWO_NODES, TWO_BY_TWO = ({"world": w, "per_node": n} for w, n in ((2, 2), (2, 1), (4, 2)))
# Each config's smallest cluster, and what LoCo says that it has attached to.
SHIPPED = {
    "loco_ddp": (ONE_NODE, "DDP on 2 ranks"),
    "loco_fsdp": (ONE_NODE, "FSDP2 on 2 ranks"),
    "loco_fsdp_grad_op": (ONE_NODE, "FSDP2 on 2 ranks"),
    "loco_ddp_multinode": (TWO_NODES, "DDP on 2 nodes"),
    "loco_fsdp_multinode": (TWO_NODES, "FSDP2 on 2 nodes"),
    "loco_hsdp": (TWO_BY_TWO, "FSDP2 (HSDP) on 2 nodes"),
    "loco_zero2": (TWO_NODES, "DeepSpeed ZeRO-2 on 2 nodes"),
    "loco_zero3": (TWO_NODES, "DeepSpeed ZeRO-3 on 2 nodes"),
}
NEED_DEEPSPEED = [name for name in SHIPPED if "zero" in name]


def launch_options(name):
    """The options of `accelerate launch` that fit a config to its smallest cluster."""
    options = flags(config_file=CONFIGS / f"{name}.yaml", num_processes=SHIPPED[name][0]["world"])
    options += flags(main_process_ip="127.0.0.1", main_process_port=reserve_port())
    return options + (flags(parallelism_config_dp_shard_size=2) if name == "loco_hsdp" else [])


def launcher_variables(name, *options):
    """The variables that `accelerate launch` gives its workers, as its own code works them out."""
    args = accelerate_launch.launch_command_parser().parse_args([*launch_options(name), *options, "train.py"])
    args, defaults, _ = accelerate_launch._validate_launch_command(args)
    if args.use_deepspeed:
        args.deepspeed_fields_from_accelerate_config = ",".join(defaults.deepspeed_config)
        variables = accelerate_launch.prepare_deepspeed_cmd_env(args)[1]
    else:
        variables = accelerate_launch.prepare_multi_gpu_env(args)
    return {key: value for key, value in variables.items() if os.environ.get(key) != value}


def users_script(variables, folder, settings, resume=None, lora=False, bf16=False):
    """Train and save as a user would, and return the trained weights in the order of their names."""
    AcceleratorState._reset_state(reset_partial_state=True)
    os.environ.update(variables)
    enable_cpu_fsdp()
    arguments = TrainingArguments(
        str(folder / "out"), use_cpu=not ON_GPU, max_steps=3, save_steps=2, learning_rate=0.01,
        per_device_train_batch_size=2, gradient_accumulation_steps=2, report_to=[], disable_tqdm=True, bf16=bf16,
    )  # fmt: skip
    model = AutoModelForCausalLM.from_pretrained(folder / "base")
    if lora:
        torch.manual_seed(0)
        model = get_peft_model(model, LoraConfig(r=2, target_modules=["q_proj"], task_type="CAUSAL_LM"))
    trainer = Trainer(model, arguments, train_dataset=dataset(64))
    if settings is not None:
        trainer.add_callback(LoCoCallback(LoCoConfig(**settings)))
    trainer.train(resume and str(folder / "out" / resume))
    trainer.save_model()
    dist.barrier()
    return _whole(trainer.model)


def _whole(model):
    def gathered(parameter):
        if hasattr(parameter, "ds_id"):
            import deepspeed

            with deepspeed.zero.GatheredParameters(parameter):
                return parameter.detach().clone()
        return parameter.full_tensor() if hasattr(parameter, "full_tensor") else parameter

    return joined(gathered(each) for _, each in sorted(model.named_parameters(), key=lambda pair: pair[0]))


def saved_weights(folder, merge=False):
    if (folder / "adapter_config.json").exists():
        model = AutoPeftModelForCausalLM.from_pretrained(folder)
        return _whole(model.merge_and_unload() if merge else model)
    model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(report.values())
    return _whole(model)


def run_script(name, folder, settings, *options, **changes):
    variables = launcher_variables(name, *options)
    return run_ranks(users_script, variables, folder, settings, join=False, **changes, **SHIPPED[name][0])


def assert_saves_and_resumes(name, folder, settings, model_type="mixtral", lora=False, bf16=False):
    """The user's script leaves the trained model, and a resumed run leaves the same."""
    shrunk.save_model(folder / "base", model_type, tie_word_embeddings=True, num_local_experts=2)
    ranks = run_script(name, folder, settings, lora=lora, bf16=bf16)
    assert f"attached to {SHIPPED[name][1]}" in ranks.output[0] and "save_model()" not in ranks.output[0]
    saved = saved_weights(folder / "out")
    if not lora:
        assert torch.equal(saved, ranks[0]) and distance(saved, saved_weights(folder / "base")) > 0.02
    assert distance(saved, ranks[0]) < 0.004  # DeepSpeed holds the frozen base in bf16.
    run_script(name, folder, settings, resume="checkpoint-2", lora=lora, bf16=bf16)
    assert torch.equal(saved_weights(folder / "out"), saved)


def _train_recipe(options, variables, folder):
    datasets.config.HF_DATASETS_CACHE = folder / "cache"
    os.environ.update(variables)
    worker.train(load_recipe("llama2-7b/alpaca", options))


def assert_loco_train_saves(name, folder, through_accelerate, *options):
    layout, attached = SHIPPED[name]
    options = [*shrunk.overrides("llama2-7b/alpaca", folder), "--max_steps=2", *options]
    variables = launcher_variables(name) if through_accelerate else {}
    if not through_accelerate or "ddp" in name:
        options += ["--config", name, "--num_processes", str(layout["world"])]
    ranks = run_ranks(_train_recipe, options, variables, folder, join=False, **layout)
    assert f"attached to {attached}" in ranks.output[0] and "save_model()" not in ranks.output[0]
    saved = saved_weights(folder / "out", merge=True)
    assert distance(saved, saved_weights(folder / "base")) > 0.01


def assert_two_launchers_train(name, folder, *program):
    """Start a real `accelerate launch` for each of two nodes, on the example script."""
    base, options = shrunk.save_model(folder / "base"), launch_options(name)
    script = [
        *program,
        ROOT / "examples/train.py",
        *flags(model=base, output_dir="out", max_steps=2, learning_rate=0.01),
    ]
    commands = [[BIN / "accelerate", "launch", *options, "--machine_rank", rank, *script] for rank in (0, 1)]
    with ThreadPoolExecutor() as pool:
        first, _ = pool.map(lambda command: launch(command, folder), commands)
    assert f"attached to {SHIPPED[name][1]}" in first
    assert distance(saved_weights(folder / "out"), saved_weights(folder / "base")) > 0.02
