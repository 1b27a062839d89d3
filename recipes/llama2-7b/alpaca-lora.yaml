# The same with LoRA under DDP, as in the paper's comparison with PowerSGD.
# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
extends: alpaca.yaml
paper: llama2-7b/alpaca-lora

lora:  # The paper gives no LoRA settings; these are peft's defaults.
  r: 8
  lora_alpha: 8

accelerate_config: loco_ddp
ddp_find_unused_parameters: false
