"""What every contender trains: a Llama, from scratch, on the bytes of Python's own reference manual."""

import functools
from dataclasses import dataclass
from pydoc_data.topics import topics

import torch
import torch.distributed as dist
from peft import LoraConfig, inject_adapter_in_model
from torch import Tensor
from transformers import LlamaConfig, LlamaForCausalLM

VOCABULARY, HEAD_WIDTH = 256, 64
HELD_OUT_BATCHES, HELD_OUT_FRACTION = 8, 0.1
LEARNING_RATE = 3e-4
# peft's defaults for a Llama.
LORA_RANK, LORA_TARGETS = 8, ["q_proj", "v_proj"]


@dataclass(frozen=True)
class Workload:
    """The sizes of the model and of one rank's batch."""

    width: int = 512
    layers: int = 4
    rows: int = 2
    length: int = 64

    def model(self) -> LlamaForCausalLM:
        """Build the Llama, with the same weights every time."""
        torch.manual_seed(0)
        config = LlamaConfig(
            vocab_size=VOCABULARY,
            hidden_size=self.width,
            intermediate_size=self.width * 43 // 16,
            num_hidden_layers=self.layers,
            num_attention_heads=self.width // HEAD_WIDTH,
            use_cache=False,
        )
        return LlamaForCausalLM(config)

    def batch(self, step: int, device: torch.device, held_out: bool = False) -> dict[str, Tensor]:
        """Return a batch whose rows differ by rank and step, and are the same for each contender."""
        text = _texts()[held_out]
        generator = torch.Generator().manual_seed(step * dist.get_world_size() + dist.get_rank())
        starts = torch.randint(len(text) - self.length, (self.rows, 1), generator=generator)
        ids = text[starts + torch.arange(self.length)].long().to(device)
        return {"input_ids": ids, "labels": ids}


def with_lora(model: LlamaForCausalLM) -> LlamaForCausalLM:
    """Freeze the model in place, add LoRA adapters to train, and return it."""
    inject_adapter_in_model(LoraConfig(r=LORA_RANK, target_modules=LORA_TARGETS), model)
    return model


def adamw(model: torch.nn.Module) -> torch.optim.Optimizer:
    """Build the optimizer that every contender uses."""
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.optim.AdamW(trained, lr=LEARNING_RATE, betas=(0.9, 0.95), fused=True)


@functools.cache
def _texts() -> tuple[Tensor, Tensor]:
    # Topics repeat each other's paragraphs, which must not land on both sides of the split.
    paragraphs = dict.fromkeys(part for name in sorted(topics) for part in topics[name].split("\n\n"))
    text = torch.frombuffer(bytearray("\n\n".join(paragraphs).encode()), dtype=torch.uint8)
    cut = round(len(text) * (1 - HELD_OUT_FRACTION))
    return text[:cut], text[cut:]
