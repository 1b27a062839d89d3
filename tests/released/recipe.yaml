format_version: 1
extends: quickstart
model_config:
  hidden_size: 16
  intermediate_size: 32
  num_hidden_layers: 1
data:
  max_length: 32
  eval_size: 4
loco:
  bits: 2
  backend: reference
  reset-interval: null
accelerate_config: loco_fsdp
Learning_Rate: 1e-2
max_steps: 10
save_strategy: no
