# The paper's ablation, on Code Alpaca. LoCo5 is the whole method, and the default.
# The table's caption names LLaMA2-7B; its text and scores are Mixtral's.
# Fewest GPUs of 80 GB, as an estimate: 16, in 2 nodes of 8.
extends: ultrachat.yaml
paper: mixtral-8x7b/ablation

data:
  path: theblackcat102/evol-codealpaca-v1
  max_length: 2048

learning_rate: 3e-6
max_grad_norm: 2
