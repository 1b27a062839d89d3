group: loco_alpaca
task:
  - {task: humaneval, num_fewshot: 0}
  - {task: mbpp, num_fewshot: 3}
  - {task: gsm8k, num_fewshot: 8}
  - {task: nq_open, num_fewshot: 5}
  - {task: hellaswag, num_fewshot: 0}
  - {task: arc_easy, num_fewshot: 0}
  - {task: arc_challenge, num_fewshot: 0}
  - {task: piqa, num_fewshot: 0}
  - {task: winogrande, num_fewshot: 0}
  - {group: mmlu, num_fewshot: 5}
metadata:
  version: 1
  description: The paper's benchmarks for LLaMA2-7B on Alpaca-GPT4
