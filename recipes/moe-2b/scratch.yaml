# The same with 2B parameters in all, on 300B tokens.
# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
extends: ../moe-0.5b/scratch.yaml
paper: moe-2b/scratch
model_config:
  hidden_size: 1024
  intermediate_size: 3072
  num_hidden_layers: 24
  num_attention_heads: 16
  num_key_value_heads: 16
data:
  name: sample-350BT  # so that, as in the paper, no token is seen twice
max_steps: 286102  # 300B tokens
