"""A Trainer program that knows nothing of LoCo. Its arguments are those of `TrainingArguments`."""

import torch
from transformers import HfArgumentParser, LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

if __name__ == "__main__":
    (arguments,) = HfArgumentParser(TrainingArguments).parse_args_into_dataclasses()
    torch.manual_seed(0)
    shape = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=32, use_cache=False, **shape))
    rows = [{"input_ids": ids, "labels": ids} for ids in torch.arange(2048).remainder(29).view(256, 8)]
    trainer = Trainer(model, arguments, train_dataset=rows)
    trainer.train()
    trainer.save_state()
