# smollm2/gsm8k for a slow link: nodes train apart, and exchange their pseudo-gradients every 16 steps.
# That trades loss for time, so compare with --baseline, which exchanges every gradient in 16 bits.
# To shard inside each node: --fsdp true --parallelism_config.dp_shard_size GPUS_PER_NODE
# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
extends: gsm8k.yaml

loco:
  local_steps: 16

accelerate_config: loco_ddp
ddp_find_unused_parameters: false

# A log or a checkpoint waits for all nodes, so these fall on rounds.
max_steps: 192
logging_steps: 16
save_steps: 96
