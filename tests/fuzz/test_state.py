"""A state that cannot be used must be given up whole, with a warning, which counts here as a refusal."""

import json
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from safetensors.torch import save
from torch.nn.parallel import DistributedDataParallel

from loco_hf import LoCoConfig, LoCoError
from loco_hf.adapters.ddp.adapter import DDPAdapter
from loco_hf.state import snapshot, storage
from tests.fuzz.mutations import damaged, reshaped

DTYPES = [torch.uint8, torch.float32, torch.bfloat16, torch.bool, torch.float8_e4m3fn]


@pytest.fixture
def adapter(tmp_path):
    dist.init_process_group("gloo", init_method=f"file://{tmp_path}/store", rank=0, world_size=1)
    yield DDPAdapter(
        DistributedDataParallel(torch.nn.Linear(64, 64)), LoCoConfig(backend="reference"), ["node"]
    )
    dist.destroy_process_group()


def test_state(fuzz, adapter, monkeypatch):
    good = snapshot.capture(adapter, snapshot.Schedule(7, 1))
    errors = {name: torch.ones_like(tensor) for name, tensor in good.pop("errors").items()}
    columns = good.pop("column_bytes")
    by_key = {"errors": errors, "column_bytes": columns}
    stored = errors | {storage._COLUMNS + name: tensor for name, tensor in columns.items()}
    path, warnings = Path("loco", "state.safetensors"), []
    storage.write(path, good | by_key)
    whole = path.read_bytes()
    monkeypatch.setattr(snapshot.world, "warn", warnings.append)

    def make(generator):
        kind = generator.randrange(4)
        if kind == 0:
            return damaged(whole, generator)
        if kind == 1:  # As `load_state_dict` is given it.
            state = reshaped(
                good | {key: dict.fromkeys(each, "tensor") for key, each in by_key.items()}, generator
            )
            for key, each in by_key.items():
                if isinstance(tensors := state.get(key), dict):
                    tensors |= {name: each[name] for name in each if tensors.get(name) == "tensor"}
            return state
        # With a true checksum, or nothing behind it would be reached.
        header = json.dumps(reshaped(good, generator))
        header = damaged(header.encode(), generator).decode(errors="replace") if kind == 2 else header
        metadata = {"loco": header, "crc32": storage._checksum(header, stored)}
        dtype = generator.choice(DTYPES) if generator.random() < 0.2 else None
        return save({name: tensor.to(dtype or tensor.dtype) for name, tensor in stored.items()}, metadata)

    def read(given):
        warnings.clear()
        if isinstance(given, bytes):
            path.write_bytes(given)
        schedule = snapshot.restore(
            adapter, lambda: storage.read(path) if isinstance(given, bytes) else given, 3
        )
        views, traffic = adapter.exchange.compressor.errors.views(), adapter.exchange.traffic
        counts = (schedule.steps, schedule.resets, traffic.sent, traffic.bf16)
        assert all(isinstance(count, int | float) and 0 <= count < float("inf") for count in counts), counts
        if warnings:
            assert schedule.steps == 3 and not any(view.any() for view in views.values())
            raise LoCoError(warnings[0])
        # Records with other row lengths are rounded again.
        state = storage.read(path) if isinstance(given, bytes) else given
        if state.get("row_lengths") == good["row_lengths"]:
            assert all(torch.equal(views[name][:, :-1], errors[name]) for name in errors)

    fuzz(make, read)
