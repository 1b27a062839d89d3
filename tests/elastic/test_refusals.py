"""What stops an elastic run, on all ranks and by name, and leaves its snapshots as they were."""

import itertools
import os
import shutil
import subprocess
import sys

import pytest
import torch
from peft import LoraConfig, get_peft_model

from loco_hf import LoCoCallback, LoCoConfig, LoCoError, recover
from loco_hf.elastic import search
from tests.elastic.programs import ELASTIC, build, numbered, refused, snapshots, start, train
from tests.training import lora, tiny_llama
from tests.workers import run_ranks


def forgets_to_recover(folder):
    build(folder).train()


def drops_the_checkpoint(folder):
    trainer = build(folder)
    recover(trainer)
    trainer.train()


def trains_twice(folder):
    trainer = build(folder, max_steps=1)
    trainer.train(resume_from_checkpoint=recover(trainer))
    trainer.train()


def is_not_elastic(folder):
    recover(build(folder, settings={"local_steps": 4}))


def has_no_callback(folder):
    trainer = build(folder)
    trainer.remove_callback(LoCoCallback)
    recover(trainer)


def shares_the_agents_store(folder):
    os.environ["TORCHELASTIC_USE_AGENT_STORE"] = "True"
    train(folder)


def streams(folder):
    train(folder, accelerator_config={"dispatch_batches": True})


def differs_in_batch_size(folder):
    train(folder, per_device_train_batch_size=2 + int(os.environ["RANK"]))


def differs_in_lora_alpha(folder):
    config = LoraConfig(r=4, lora_alpha=8 + int(os.environ["RANK"]), target_modules=["q_proj"])
    train(folder, model=lambda _: get_peft_model(tiny_llama(), config))


def names_its_folder_after_the_time(folder):
    os.environ["TORCHELASTIC_ERROR_FILE"] = str(folder / "attempt_1" / "0" / "error.json")
    recover(build(folder / "monday"))
    # As in a new worker.
    search._searches = itertools.count()
    recover(build(folder / "tuesday"))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (forgets_to_recover, "needs a call of loco_hf.recover()"),
        (trains_twice, "needs a call of loco_hf.recover()"),
        (streams, "needs dispatch_batches=False"),
        (differs_in_batch_size, "different batch sizes (2, 3)"),
        (differs_in_lora_alpha, "`lora_alpha` of the adapter default is 8"),
        (names_its_folder_after_the_time, "monday/_loco-snapshots before this restart"),
        (is_not_elastic, "elastic=True"),
        (has_no_callback, "no LoCoCallback"),
        (shares_the_agents_store, "TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1"),
    ],
)
def test_a_script_that_could_not_recover_is_stopped(tmp_path, program, message):
    assert message in refused(tmp_path, "ab", program)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    root = tmp_path_factory.mktemp("stopped")
    start(root, "ab", stop_at=9)
    return root


def deeper(_):
    return tiny_llama(num_hidden_layers=3, attention_dropout=0.1)


def partly_frozen(_):
    model = tiny_llama(attention_dropout=0.1)
    model.lm_head.requires_grad_(False)
    return model


def fewer_rows():
    return numbered(50)


CHANGES = {
    "`learning_rate` is 0.003": {"learning_rate": 0.1},
    "`local_steps` is 4": {"settings": {**ELASTIC, "local_steps": 8}},
    "the model's `num_hidden_layers` is 2": {"model": deeper},
    "the parameter lm_head.weight is [67, 44]": {"model": partly_frozen},
    "the number of training rows is 96": {"data": fewer_rows},
}


@pytest.mark.parametrize("message", CHANGES)
@pytest.mark.parametrize("who", ["all", "a new node"])
def test_other_settings_are_refused_by_name(stopped, tmp_path, message, who):
    shutil.copytree(stopped, tmp_path, dirs_exist_ok=True)
    before = snapshots(tmp_path, "a")
    options = CHANGES[message] if who == "all" else {"by_node": {"c": CHANGES[message]}}
    assert message in refused(tmp_path, "abc", **options)
    assert snapshots(tmp_path, "a") == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"program": drops_the_checkpoint}, "train() was not given it"),
        ({"per_node": 2}, "the number of ranks on a node is 1 there, and 2 now"),
    ],
)
def test_a_restart_that_would_not_go_on_is_refused(stopped, tmp_path, options, message):
    shutil.copytree(stopped, tmp_path, dirs_exist_ok=True)
    assert message in refused(tmp_path, "ab", **options)


def test_a_node_with_the_snapshots_of_another_run_is_refused(stopped, tmp_path):
    shutil.copytree(stopped, tmp_path, dirs_exist_ok=True)
    start(tmp_path, "cd", stop_at=13)
    message = refused(tmp_path, "abc")
    assert "different runs" in message and "at step 8" in message and "at step 12" in message


def test_another_wrapper_is_refused(tmp_path):
    start(tmp_path, "ab", per_node=2, stop_at=5)
    assert "another" in refused(tmp_path, "ab", per_node=2, kind="hsdp")


def with_base(seed):
    model = lora()
    model.base_model.model.lm_head.weight = torch.nn.Parameter(torch.full((67, 44), float(seed)), False)
    model.register_buffer("table", torch.full((100_000,), float(seed)))
    return model


def test_another_base_model_is_refused(tmp_path):
    start(tmp_path, "ab", stop_at=5, model=with_base)
    message = refused(tmp_path, "cab", model=with_base, by_node={"c": {"seed": 1}})
    assert message.startswith("On rank 0") and "another model: table" in message


@pytest.mark.sweep(quick_every=4)
@pytest.mark.parametrize(
    ("options", "address"),
    [
        ("--rdzv-backend c10d --rdzv-endpoint first:123 train.py --rdzv 1", ("first", 123)),
        ("--rdzv_backend=c10d --rdzv_endpoint=first", ("first", 29400)),
        ("--rdzv-backend etcd --rdzv-endpoint first:123", None),
        ("--standalone", None),
    ],
)
def test_the_rendezvous_is_read_from_the_launchers_command_line(options, address):
    worker = "from loco_hf.elastic import mark; print(mark._rendezvous_address())"
    launcher = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {worker!r}])"
    environ = {**os.environ, "TORCHELASTIC_RUN_ID": "none"}
    command = [sys.executable, "-c", launcher, *options.split()]
    assert subprocess.check_output(command, env=environ, text=True, timeout=120).strip() == str(address)


def alone(folder, launched):
    if launched:
        os.environ["TORCHELASTIC_RUN_ID"] = "none"
    try:
        return train(folder).steps
    except LoCoError as error:
        return str(error)


def test_one_process_trains_as_usual_unless_torchrun_would_add_more(tmp_path):
    assert run_ranks(alone, tmp_path, False, world=1) == [20]
    assert "--nnodes 2:N" in run_ranks(alone, tmp_path, True, world=1)[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"elastic": True}, "without `local_steps`"),
        ({**ELASTIC, "overlap_rounds": True}, "`overlap_rounds` must be False"),
        ({**ELASTIC, "elastic_timeout": 0}, "`elastic_timeout` must be"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        LoCoConfig(**settings)


def test_only_an_elastic_config_writes_settings_that_older_releases_lack():
    assert "elastic" not in LoCoConfig(local_steps=4).to_dict()
    assert LoCoConfig.from_dict(LoCoConfig(**ELASTIC).to_dict()).elastic
