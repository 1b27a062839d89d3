"""One worker's part in training a recipe."""

import os
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from transformers import PrinterCallback, ProgressCallback, Trainer, TrainingArguments, set_seed

from loco_hf.adapters.cpu_fsdp import enable_cpu_fsdp
from loco_hf.adapters.trainer import hide_secrets, protect_checkpoints, without_secrets
from loco_hf.callback import LoCoCallback
from loco_hf.comm import world
from loco_hf.errors import LoCoError
from loco_hf.recovery import recover
from loco_hf.runs.data.loading import Collator, Data, Prepared, Stream, open_data, prepare
from loco_hf.runs.data.resuming import changed_data_warning, write_digest
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.data.stopping import add_stop_token
from loco_hf.runs.recipe.recipe import Recipe
from loco_hf.runs.training import launcher, output, ranks, saving
from loco_hf.runs.training.adafactor import ShardedAdafactor
from loco_hf.runs.training.arguments import fsdp_setting, training_arguments
from loco_hf.runs.training.cpu_matmul import enable_fp32_matmul
from loco_hf.runs.training.display import Display
from loco_hf.runs.training.launched import check_not_alone, is_worker
from loco_hf.runs.training.model import build_model, load_config, load_tokenizer
from loco_hf.runs.training.pauses import hide_library_bars, on_terminal, pause
from loco_hf.runs.training.publishing import push_run
from loco_hf.runs.training.record import RunRecord, StoppedRun
from loco_hf.runs.training.trainer_additions import CheckedCollator, Progress, RecipeTrainer, WholeCheckpoints

Say = Callable[[str], None]


def train(recipe: Recipe, say: Say = print, tell: Say = print) -> RunRecord | StoppedRun:
    """Train, then save the model and the record. Every launched process calls this.

    With `enable_jit_checkpoint`, SIGTERM ends the run at a checkpoint, and the result is a `StoppedRun`.
    Rank 0 calls `say` with what the user should know, and `tell` with what they are waiting for.
    """
    check_not_alone()
    launched = is_worker()
    world_size = int(os.environ["WORLD_SIZE"]) if launched else 1
    if rank := int(os.environ["RANK"]) if launched else 0:
        say = tell = lambda _: None
    output.check_output(recipe)
    with pause("Waiting for the other processes", tell):
        arguments = _join(recipe, world_size, launched, say)
    _check_same_picks(recipe)
    if rank or not on_terminal():
        hide_library_bars()

    with pause("Loading the tokenizer and the data", tell):
        tokenizer = load_tokenizer(recipe.model)
        config = load_config(recipe.model, tokenizer, recipe.data.max_length)
        data = _data(recipe, tokenizer, arguments, tell)
    for line in f"Data: {data.summary}".split("\n"):
        say(line)
    if data.held_out is None:
        if arguments.load_best_model_at_end:
            raise LoCoError("`load_best_model_at_end` needs held-out data. Give some with --data.eval_path.")
        arguments.eval_strategy, arguments.eval_on_start = type(arguments.eval_strategy)("no"), False
    with pause("Loading the model", tell):
        model = _load_model(recipe, config, tokenizer, arguments)
    if token := add_stop_token(model, tokenizer, data, recipe.data.max_length):
        say(f"The answers end in {token}, so the saved model will stop generating at it.")

    progress = Progress(evaluate=data.held_out is not None)
    loco = LoCoCallback(recipe.loco) if recipe.loco else None
    trainer = _build_trainer(model, tokenizer, data, arguments, [progress, *([loco] if loco else [])])
    display = Display(progress, recipe)
    if rank == 0:
        trainer.add_callback(saving.RoomForCheckpoints(model, say, _replica_groups(recipe, world_size)))
        trainer.add_callback(display)
    resolved = without_secrets(recipe.resolved(world_size))
    recovered = (
        recover(trainer, settings={"the hash of the training data": data.tally.digest})
        if recipe.is_elastic
        else None
    )
    checkpoint = _start_output(recipe, resolved, data, arguments, say, recovered)
    arguments.eval_on_start = arguments.eval_on_start and checkpoint is None

    with closing(display):
        if rank == 0:
            display.wait("Loading the checkpoint" if checkpoint else "Setting up the model on each process")
        trainer.train(resume_from_checkpoint=checkpoint)
        stats = loco.plugin.stats() if loco else {}
        if trainer.state.global_step < trainer.state.max_steps:
            stopped = StoppedRun(trainer.state.global_step, trainer.state.max_steps)
            saving.save_record(trainer, stopped)
            return stopped
        if arguments.load_best_model_at_end:
            trainer.evaluate()
    if isinstance(data.train, Stream):
        for note in data.train.tally.notes():
            if note not in data.summary:
                say(f"In the stream so far, {note}")
    record = _record(recipe, resolved, trainer, progress.seconds, stats)
    with pause("Saving the model", tell):
        saving.save_model(trainer)
        saving.save_record(trainer, record)
    if arguments.push_to_hub:
        with pause("Pushing the run to the Hub", tell):
            tell(f"Pushed the run to {ranks.on_first_rank(lambda: push_run(trainer))} on the Hub.")
    return record


def _join(recipe: Recipe, world_size: int, launched: bool, say: Say) -> TrainingArguments:
    """Pick the device and the wrapper, and join the process group."""
    here = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) if launched else 1
    gpus = launcher.gpu_count(recipe)
    cpu = launcher.uses_cpu(gpus, here)
    if gpus > 1 and not launched:
        raise LoCoError(
            "One process would drive all the GPUs, without LoCo. Start with `loco train` instead."
        )
    if cpu:
        enable_cpu_fsdp()
        if launched and not dist.is_initialized():  # On the CPU, Transformers drops `ddp_timeout`.
            dist.init_process_group(
                "gloo", timeout=timedelta(seconds=recipe.training.get("ddp_timeout", 1800))
            )
    arguments = training_arguments(recipe, world_size, use_cpu=cpu, fsdp=launched and recipe.training["fsdp"])
    hide_secrets(arguments)
    loading: Any = arguments.accelerator_config
    if recipe.is_elastic and loading.dispatch_batches is None:
        loading.dispatch_batches = False
    if arguments.world_size != world_size:
        raise LoCoError(f"{world_size} processes were started, but each would train alone. Use `loco train`.")
    wrapper = f"FSDP{fsdp_setting(arguments, 'version', 2)}" if arguments.fsdp else "DDP"
    wrapper = "DeepSpeed" if arguments.deepspeed_plugin else wrapper
    device = "CPU" if cpu else "GPU"
    place = f"{world_size} {device} processes under {wrapper}" if world_size > 1 else f"one {device} process"
    size, steps = arguments.per_device_train_batch_size, arguments.gradient_accumulation_steps
    say(f"Training {recipe.name} on {place}, with a batch of {size * steps * world_size}.")
    if cpu and arguments.bf16 and enable_fp32_matmul():
        say("This CPU has no bf16 instructions, so matrix products go through fp32.")
    return arguments


def _check_same_picks(recipe: Recipe) -> None:
    """Refuse a run without a recipe for which the machines picked different settings."""
    picks = [set(zip(each[::2], each[1::2], strict=True)) for each in world.all_gather_object(recipe.picked)]
    if different := sorted({flag for flag, _ in set.union(*picks) - set.intersection(*picks)}):
        raise LoCoError(
            f"The machines differ in their memory or their data, and picked different values for "
            f"{', '.join(different)}. Give these options on every machine."
        )


def _replica_groups(recipe: Recipe, world_size: int) -> int:
    """Return how many replica groups train apart under local steps, or 0 without them.

    On one machine, each rank or each HSDP replica is such a group.
    """
    if not (recipe.loco and recipe.loco.local_steps):
        return 0
    machines = launcher.machine_count(recipe, world_size)
    mesh = recipe.training_for(world_size).get("parallelism_config") or {}
    return machines if machines > 1 else mesh.get("dp_replicate_size", world_size)


def _data(recipe: Recipe, tokenizer: Any, arguments: Any, tell: Say) -> Data:
    """Open the tokenized data.

    The files and the Hub are read once, by `loco train` or else by rank 0, and not by every rank.
    """
    sources = find_sources(recipe.data)
    if folders := launcher.prepared_folders():
        prepared = Prepared(folders)
    else:
        prepared = ranks.once_per_disk(
            lambda: prepare(sources, tokenizer, tell),
            lambda first: all(os.path.exists(folder) for folder in first.folders if folder),
            Prepared,
        )
    seed = arguments.seed if arguments.data_seed is None else arguments.data_seed
    data = open_data(sources, prepared, tokenizer, seed)
    if isinstance(data.train, Stream):
        data.train.idle = world.rank() != 0 and arguments.accelerator_config.dispatch_batches is not False
    return data


def _load_model(recipe: Recipe, config: Any, tokenizer: Any, arguments: TrainingArguments) -> Any:
    """Load the model, and check that it can be saved at the end."""
    set_seed(arguments.seed)
    is_sent_its_shards = bool(fsdp_setting(arguments, "cpu_ram_efficient_loading")) and world.rank() != 0
    # Trained weights are fp32. Only a frozen base of which each rank holds a whole copy is worth halving.
    dtype = torch.bfloat16 if recipe.lora and arguments.bf16 and not arguments.fsdp else torch.float32
    model = build_model(recipe.model, recipe.lora, config, dtype, empty=is_sent_its_shards)
    hide_library_bars()
    saving.keep_generation_settings(model)
    ranks.on_first_rank(
        lambda: (
            None
            if output.has_snapshots(recipe)
            else saving.check_can_save(recipe, model, tokenizer, arguments)
        )
    )
    return model


def _build_trainer(
    model: Any, tokenizer: Any, data: Data, arguments: TrainingArguments, callbacks: list[Any]
) -> Trainer:
    """Build a Trainer that writes complete checkpoints and prints nothing itself."""
    embeddings = model.config.get_text_config().vocab_size
    trainer = RecipeTrainer(
        model,
        arguments,
        data_collator=CheckedCollator(Collator(tokenizer.eos_token_id), tokenizer, embeddings),
        train_dataset=data.train,
        eval_dataset=data.held_out,
        processing_class=tokenizer,
        optimizer_cls_and_kwargs=_optimizer(arguments),
        callbacks=[WholeCheckpoints(model, tokenizer), *callbacks],
    )
    protect_checkpoints(trainer, gathers_final_model=True)
    for original in (PrinterCallback, ProgressCallback):
        trainer.remove_callback(original)
    return trainer


def _optimizer(arguments: TrainingArguments) -> tuple[Any, dict[str, Any]] | None:
    """Return our own optimizer class and its arguments where the Trainer's would fail, and else None."""
    if arguments.optim == "adafactor" and fsdp_setting(arguments, "version", 2) == 2:
        return ShardedAdafactor, {"lr": arguments.learning_rate}
    return None


def _start_output(
    recipe: Recipe,
    resolved: dict[str, Any],
    data: Data,
    arguments: TrainingArguments,
    say: Say,
    recovered: str | None,
) -> str | None:
    """Prepare the output folder on each node, and return the checkpoint to resume from, if any."""
    checkpoint = recovered or _checkpoint_to_resume(recipe, resolved, say)
    if (
        checkpoint
        and not recovered
        and (warning := changed_data_warning(Path(checkpoint).parent, data.tally))
    ):
        say(warning)
    world.barrier()  # Every rank has seen the folder as it was.
    if arguments.local_process_index == 0:
        # One node's full disk must not keep the others from going on.
        with suppress(OSError) if recovered else nullcontext():
            output.start_output(recipe, resolved, is_recovering=recovered is not None)
            write_digest(recipe.output_dir, data.tally)
    world.barrier()
    return checkpoint


def _checkpoint_to_resume(recipe: Recipe, resolved: dict[str, Any], say: Say) -> str | None:
    if not recipe.resume_from_checkpoint:
        return None
    if recipe.is_elastic:
        output.check_resume(recipe)
    if isinstance(recipe.resume_from_checkpoint, str):
        checkpoint = Path(os.path.expanduser(recipe.resume_from_checkpoint))
    else:
        seen = world.all_gather_object(output.complete_checkpoints(recipe.output_dir))
        # Nodes with disks of their own may have been stopped at different points of a save.
        common = set.intersection(*map(set, seen))
        if not common and any(seen):
            raise LoCoError(
                f"No checkpoint in {recipe.output_dir} is complete on every node. Without a shared disk, "
                "copy one to all nodes, and train with --save_on_each_node."
            )
        if not common:
            say(f"{recipe.output_dir} holds no complete checkpoint, so training starts from the beginning.")
            return None
        checkpoint = recipe.output_dir / f"checkpoint-{max(common)}"
    say(f"Resuming from {checkpoint}.")
    if changed := output.changed_settings(checkpoint.parent, resolved):
        say(f"Warning: that run had other settings: {', '.join(changed)}.")
    return str(checkpoint)


def _record(
    recipe: Recipe, resolved: dict[str, Any], trainer: Trainer, seconds: float, stats: dict[str, float]
) -> RunRecord:
    state = trainer.state
    losses = [entry["loss"] for entry in state.log_history if "loss" in entry]
    held_out = [(entry["step"], entry["eval_loss"]) for entry in state.log_history if "eval_loss" in entry]
    return RunRecord(
        name=recipe.name,
        recipe=resolved,
        baseline=recipe.baseline,
        world_size=trainer.args.world_size,
        steps=state.global_step,
        tokens=int(state.num_input_tokens_seen),
        seconds=seconds,
        train_loss=losses[-1] if losses else None,
        eval_loss=held_out[-1][1] if held_out else None,
        initial_eval_loss=dict(held_out).get(0),
        loco=stats,
        paper=recipe.paper,
    )
