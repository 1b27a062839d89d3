# The paper gives only this run's throughput.
# Fewest GPUs of 80 GB, as an estimate: 32, in 4 nodes of 8.
extends: ../llama2-7b/redpajama.yaml
model_name_or_path: meta-llama/Llama-2-70b-hf
learning_rate: 1.5e-4
per_device_train_batch_size: 1
per_device_eval_batch_size: 1
ddp_timeout: 7200  # the other ranks wait while rank 0 loads the weights
