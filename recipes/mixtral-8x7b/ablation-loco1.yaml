# LoCo1: no error feedback.
# Fewest GPUs of 80 GB, as an estimate: 16, in 2 nodes of 8.
extends: ablation-loco5.yaml
paper: mixtral-8x7b/ablation
loco:
  beta: 0
