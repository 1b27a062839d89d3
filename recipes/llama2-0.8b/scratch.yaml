# A LLaMA2 of 0.8B parameters from scratch on 30B tokens.
# The paper gives only the size and the tokens. The shape, batch and length are ours; the learning rate and
# betas are those of its GPT-2 run; the rest are Transformers' defaults.
# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
model_config:
  model_type: llama
  hidden_size: 1536
  intermediate_size: 4096
  num_hidden_layers: 24
  num_attention_heads: 12
tokenizer_name_or_path: meta-llama/Llama-2-7b-hf

data:
  # A stand-in: RedPajama-v2 needs a loading script, which datasets no longer runs.
  path: HuggingFaceFW/fineweb-edu
  name: sample-10BT
  streaming: true
  max_length: 2048

accelerate_config: loco_fsdp

global_batch_size: 512
max_steps: 28610  # 30B tokens, so about three passes over the stand-in
learning_rate: 3e-4
adam_beta2: 0.95
bf16: true

per_device_train_batch_size: 4

logging_steps: 10
eval_strategy: steps
eval_steps: 1000
save_steps: 1000
save_total_limit: 2
report_to: tensorboard
