# LoCo3: a moving average of the error, never reset.
extends: ablation-loco5.yaml
paper: mixtral-8x7b/ablation
loco:
  reset_interval: null
