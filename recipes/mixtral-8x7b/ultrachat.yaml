# Mixtral 8x7B fine-tuned on UltraChat with AdamW. The paper also spread the experts over 8 GPUs.
# It gives no schedule, warm-up, weight decay, clipping or Adam settings, so these are Transformers' defaults.
# Fewest GPUs of 80 GB, as an estimate: 16, in 2 nodes of 8.
paper: mixtral-8x7b/ultrachat
model_name_or_path: mistralai/Mixtral-8x7B-v0.1

data:
  path: HuggingFaceH4/ultrachat_200k
  split: train_sft
  eval_split: test_sft
  eval_size: 1024
  max_length: 4096

accelerate_config: loco_fsdp  # a whole copy in bf16, 93 GB, fits no 80 GB GPU
ddp_timeout: 7200  # the other ranks wait while rank 0 loads the weights

global_batch_size: 128
num_train_epochs: 1
learning_rate: 2.5e-6
bf16: true

per_device_train_batch_size: 1
per_device_eval_batch_size: 1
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
