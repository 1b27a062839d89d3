# GPT2-345M from scratch on 52B tokens of OpenWebText, with 4-bit gradients. The paper ran it on ZeRO-2.
# It gives no schedule, warm-up or weight decay, so these are Transformers' defaults.
# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
model_config:
  model_type: gpt2
  n_embd: 1024
  n_layer: 24
  n_head: 16
tokenizer_name_or_path: openai-community/gpt2

data:
  path: Skylion007/openwebtext
  streaming: true
  max_length: 1024  # not in the paper; GPT-2's context

accelerate_config: loco_fsdp_grad_op

global_batch_size: 512
max_steps: 99182  # 52B tokens
learning_rate: 3e-4
adam_beta2: 0.95
max_grad_norm: 1
bf16: true

per_device_train_batch_size: 16

logging_steps: 10
eval_strategy: steps
eval_steps: 1000
save_steps: 1000
save_total_limit: 2
report_to: tensorboard
