# LoCo-Zero++: the weights are gathered in 8 bits too.
extends: scratch.yaml
loco:
  weight_bits: 8
