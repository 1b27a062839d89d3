group: loco_paper
task:
  - {group: mmlu, num_fewshot: 5}
  - {task: hellaswag, num_fewshot: 0}
  - {task: winogrande, num_fewshot: 0}
  - {task: piqa, num_fewshot: 0}
  - {task: arc_easy, num_fewshot: 0}
  - {task: arc_challenge, num_fewshot: 0}
  - {task: nq_open, num_fewshot: 5}
  - {task: triviaqa, num_fewshot: 5}
  - {task: humaneval, num_fewshot: 0}
  - {task: mbpp, num_fewshot: 3}
  - {group: minerva_math, num_fewshot: 4}
  - {task: gsm8k, num_fewshot: 8}
metadata:
  version: 1
  description: All twelve of the paper's benchmarks
