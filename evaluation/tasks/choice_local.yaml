# `choices` is a list, and `answer` the text of the right one.
task: choice_local
custom_dataset: !function loco_hf.runs.evaluation_data.load_splits
test_split: test
fewshot_split: train
output_type: multiple_choice
doc_to_text: "Question: {{question}}\nAnswer:"
doc_to_choice: choices
doc_to_target: label
metric_list:
  - {metric: acc, aggregation: mean, higher_is_better: true}
  - {metric: acc_norm, aggregation: mean, higher_is_better: true}
metadata:
  version: 1
  description: Multiple choice, by likelihood
  columns: [question, choices, answer]
