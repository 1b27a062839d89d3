task: text_local
custom_dataset: !function loco_hf.runs.evaluation_data.load_splits
test_split: test
fewshot_split: train
output_type: loglikelihood_rolling
num_fewshot: 0
doc_to_text: ""
doc_to_target: text
metric_list:
  - {metric: bits_per_byte, aggregation: bits_per_byte, higher_is_better: false}
  - {metric: byte_perplexity, aggregation: weighted_perplexity, higher_is_better: false}
metadata:
  version: 1
  description: Plain text, in bits per byte
  columns: [text]
