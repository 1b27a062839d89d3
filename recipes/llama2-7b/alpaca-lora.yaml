# The same with LoRA under DDP, as in the paper's comparison with PowerSGD.
extends: alpaca.yaml
paper: llama2-7b/alpaca-lora

lora:  # The paper gives no LoRA settings; these are peft's defaults.
  r: 8
  lora_alpha: 8

accelerate_config: loco_ddp
ddp_find_unused_parameters: false
