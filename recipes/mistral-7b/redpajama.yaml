# The paper gives only this run's throughput.
# Fewest GPUs of 80 GB, as an estimate: 4.
extends: ../llama2-7b/redpajama.yaml
model_name_or_path: mistralai/Mistral-7B-v0.1
learning_rate: 5e-5
