# A small Llama learns the Python language reference. No download, and no GPU needed.
# Fewest GPUs of 80 GB, as an estimate: 1. With fewer than 2, its two processes run on the CPU.
model_config:
  model_type: llama
  hidden_size: 128
  intermediate_size: 384
  num_hidden_layers: 4
  num_attention_heads: 4
tokenizer_name_or_path: bytes

data:
  path: pydoc_data.topics
  max_length: 128
  eval_size: 64

accelerate_config: loco_fsdp
num_processes: 2

global_batch_size: 12
max_steps: 100
learning_rate: 3e-3
lr_scheduler_type: cosine
warmup_steps: 0.1
bf16: true

logging_steps: 20
eval_on_start: true
save_steps: 50
save_total_limit: 2
