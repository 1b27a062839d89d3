# LoCo-Zero++: the weights are gathered in 8 bits too.
# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
extends: scratch.yaml
loco:
  weight_bits: 8
