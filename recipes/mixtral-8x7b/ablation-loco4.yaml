# LoCo4: the error is stored uncompressed.
extends: ablation-loco5.yaml
paper: mixtral-8x7b/ablation
loco:
  error_bits: 32
