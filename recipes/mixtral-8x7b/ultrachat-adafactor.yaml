extends: ultrachat.yaml
paper: mixtral-8x7b/ultrachat-adafactor
optim: adafactor
