# Fewest GPUs of 80 GB, as an estimate: 8.
extends: ../llama2-7b/redpajama.yaml
paper: llama2-13b/redpajama
model_name_or_path: meta-llama/Llama-2-13b-hf
