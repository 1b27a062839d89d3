# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
extends: openwebtext.yaml
loco:
  bits: 1
