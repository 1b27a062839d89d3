# Fewest GPUs of 80 GB, as an estimate: 16, in 2 nodes of 8.
extends: ultrachat.yaml
paper: mixtral-8x7b/ultrachat-adafactor
optim: adafactor
