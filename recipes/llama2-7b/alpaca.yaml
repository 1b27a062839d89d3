# LLaMA2-7B fine-tuned on Alpaca-GPT4. The paper also split the model over pairs of GPUs.
# It gives no schedule, warm-up, weight decay or Adam settings, so these are Transformers' defaults.
# Fewest GPUs of 80 GB, as an estimate: 4.
paper: llama2-7b/alpaca
model_name_or_path: meta-llama/Llama-2-7b-hf

data:
  path: vicgalle/alpaca-gpt4
  max_length: 2048  # not in the paper

accelerate_config: loco_fsdp_grad_op

global_batch_size: 64
num_train_epochs: 3
learning_rate: 2e-5
max_grad_norm: 2
bf16: true

per_device_train_batch_size: 4
per_device_eval_batch_size: 4
activation_checkpointing: true

logging_steps: 10
eval_strategy: steps
eval_steps: 0.1
save_steps: 0.1
save_total_limit: 2
report_to: tensorboard
