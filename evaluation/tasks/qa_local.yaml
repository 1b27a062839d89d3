# The first line that the model writes must be the answer, but for case.
task: qa_local
custom_dataset: !function loco_hf.runs.evaluation_data.load_splits
test_split: test
fewshot_split: train
output_type: generate_until
doc_to_text: "Question: {{question}}\nAnswer:"
doc_to_target: answer
generation_kwargs: {until: ["\n"], do_sample: false, max_gen_toks: 64}
filter_list:
  - name: trimmed
    filter: [{function: remove_whitespace}, {function: take_first}]
metric_list:
  - metric: exact_match
    aggregation: mean
    higher_is_better: true
    ignore_case: true
    regexes_to_ignore: ['\.?\s*$']
metadata:
  version: 1
  description: Short answers, by exact match
  columns: [question, answer]
  scorable: {pattern: '.*', description: be one line}
