# SmolLM2-135M learns to answer GSM8K's word problems. Other data does not inherit the prompt, so for local copies:
#   loco train smollm2/gsm8k --model FOLDER --data FOLDER --data.prompt_template $'Question: {prompt}\nAnswer: '
# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct

data:
  path: openai/gsm8k
  name: main
  eval_split: test
  eval_size: 256
  max_length: 512
  prompt_template: "Question: {prompt}\nAnswer: "  # as lm-eval's gsm8k asks

accelerate_config: loco_fsdp_grad_op

global_batch_size: 8
per_device_train_batch_size: 4
per_device_eval_batch_size: 4
max_steps: 200
learning_rate: 1e-4
warmup_steps: 0.1
bf16: true

logging_steps: 5
eval_on_start: true
save_steps: 100
save_total_limit: 2
