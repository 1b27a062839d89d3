group: loco_ablation
task:
  - {task: humaneval, num_fewshot: 0}
  - {task: mbpp, num_fewshot: 3}
  - {task: gsm8k, num_fewshot: 8}
  - {group: minerva_math, num_fewshot: 4}
  - {task: hellaswag, num_fewshot: 0}
  - {task: arc_easy, num_fewshot: 0}
  - {task: arc_challenge, num_fewshot: 0}
  - {task: piqa, num_fewshot: 0}
  - {task: winogrande, num_fewshot: 0}
  - {group: mmlu, num_fewshot: 5}
metadata:
  version: 1
  description: The benchmarks of the paper's ablation
