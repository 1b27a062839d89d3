# LLaMA2-7B trained on 8B tokens of the RedPajama sample. The paper ran it on Megatron-LM.
# It gives no schedule, warm-up, weight decay or clipping, so these are Transformers' defaults.
# Fewest GPUs of 80 GB, as an estimate: 2.
paper: llama2-7b/redpajama
model_name_or_path: meta-llama/Llama-2-7b-hf

data:
  # The sample has been removed from the Hub. This is an unofficial mirror, pinned to one revision.
  path: liang2kl/RedPajama-Data-1T-Sample-Backup
  revision: c2c1504dcb5887121b04787e36055e32aeb9017c
  max_length: 4096

accelerate_config: loco_fsdp

global_batch_size: 1024
max_steps: 1907  # 8B tokens
learning_rate: 1e-5
adam_beta2: 0.95
adam_epsilon: 1e-5
bf16: true

per_device_train_batch_size: 2
per_device_eval_batch_size: 2
activation_checkpointing: true
accelerator_config:
  gradient_accumulation_kwargs:
    sync_each_batch: true  # or each rank would hold the whole gradient while it accumulates

logging_steps: 10
eval_strategy: steps
eval_steps: 0.1
save_steps: 0.1
save_total_limit: 2
report_to: tensorboard
