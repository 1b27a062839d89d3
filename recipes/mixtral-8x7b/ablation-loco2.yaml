# LoCo2: plain error feedback, never reset.
extends: ablation-loco5.yaml
paper: mixtral-8x7b/ablation
loco:
  beta: 1
  reset_interval: null
