# LoCo4: the error is stored uncompressed.
# Fewest GPUs of 80 GB, as an estimate: 32, in 4 nodes of 8.
extends: ablation-loco5.yaml
paper: mixtral-8x7b/ablation
loco:
  error_bits: 32
