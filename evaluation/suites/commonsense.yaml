group: loco_commonsense
task:
  - {task: hellaswag, num_fewshot: 0}
  - {task: winogrande, num_fewshot: 0}
  - {task: piqa, num_fewshot: 0}
  - {task: arc_easy, num_fewshot: 0}
  - {task: arc_challenge, num_fewshot: 0}
metadata:
  version: 1
  description: The paper's five 0-shot benchmarks, which need no generation
