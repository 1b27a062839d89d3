# LoCo6: the error is reset more often.
# Fewest GPUs of 80 GB, as an estimate: 16, in 2 nodes of 8.
extends: ablation-loco5.yaml
paper: mixtral-8x7b/ablation
loco:
  reset_interval: 128
