# GSM8K rows from a local file, prompted and scored as lm-eval's gsm8k task does, but 0-shot by default.
task: gsm8k_local
custom_dataset: !function loco_hf.runs.evaluation_data.load_splits
test_split: test
fewshot_split: train
output_type: generate_until
doc_to_text: "Question: {{question}}\nAnswer:"
doc_to_target: answer
generation_kwargs: {until: ["Question:", "</s>", "<|im_end|>"], do_sample: false, max_gen_toks: 256}
filter_list:
  - name: strict-match  # the number after ####
    filter: [{function: regex, regex_pattern: '#### (-?[0-9.,]+)'}, {function: take_first}]
  - name: flexible-extract  # the last number
    filter:
      - {function: regex, regex_pattern: '(-?[$0-9.,]{2,})|(-?[0-9]+)', group_select: -1}
      - {function: take_first}
metric_list:
  - metric: exact_match
    aggregation: mean
    higher_is_better: true
    regexes_to_ignore: ['(?s).*#### ', '[,$]', '\.$']
metadata:
  version: 1
  description: GSM8K, scored by the final number
  columns: [question, answer]
  scorable: {pattern: '(?s)(.*#### )?\$?-?\$?[.,]?[0-9][0-9.,]*', description: 'end in `#### ` and a number, or be a number'}
