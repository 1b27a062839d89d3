# LoCo6: the error is reset more often.
extends: ablation-loco5.yaml
paper: mixtral-8x7b/ablation
loco:
  reset_interval: 128
