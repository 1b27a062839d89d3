# DeepSpeed ZeRO-3, with the weights sharded too. It needs the `deepspeed` extra.
# On each of 2 machines with 8 GPUs, with I = 0 on the first and 1 on the second:
#   accelerate launch --config_file recipes/accelerate/loco_zero3.yaml \
#       --machine_rank I --main_process_ip FIRST_NODE train.py
# For another cluster, add --num_machines N and --num_processes with the GPUs of all machines.
# `loco train` takes this file as --config loco_zero3.
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
# Set the precision in your script, as with bf16=True. The Trainer stops if a `mixed_precision` here differs.
num_machines: 2
num_processes: 16
machine_rank: 0
main_process_port: 29500
rdzv_backend: static
same_network: true
deepspeed_config:
  zero_stage: 3
  deepspeed_multinode_launcher: standard  # one launch on each machine, without ssh
  gradient_accumulation_steps: auto
  gradient_clipping: auto
  zero3_init_flag: true  # the model is sharded while it loads
  zero3_save_16bit_model: true  # without it, trainer.save_model() writes no weights
