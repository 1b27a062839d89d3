# LoCo-Zero++ on a LLaMA2 of 8B parameters, from scratch on 5B tokens. The shape is ours.
# Fewest GPUs of 80 GB, as an estimate: 4.
extends: ../llama2-0.8b/scratch-zeropp.yaml
model_config:
  hidden_size: 4096
  intermediate_size: 11008
  num_hidden_layers: 38
  num_attention_heads: 32
max_steps: 4768  # 5B tokens
activation_checkpointing: true
accelerator_config:
  gradient_accumulation_kwargs:
    sync_each_batch: true
