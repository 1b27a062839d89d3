# LoCo1: no error feedback.
extends: ablation-loco5.yaml
paper: mixtral-8x7b/ablation
loco:
  beta: 0
