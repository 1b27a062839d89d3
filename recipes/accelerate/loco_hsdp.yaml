# HSDP: the model is sharded inside each machine, so only gradients cross between machines.
# On each of 2 machines with 8 GPUs, with I = 0 on the first and 1 on the second:
#   accelerate launch --config_file recipes/accelerate/loco_hsdp.yaml \
#       --machine_rank I --main_process_ip FIRST_NODE train.py
# For another cluster, add --num_machines N and --num_processes with the GPUs of all machines.
# Then also add --parallelism_config_dp_replicate_size N and --parallelism_config_dp_shard_size GPUS_OF_ONE.
# `loco train` takes this file as --config loco_hsdp.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
mixed_precision: bf16
num_machines: 2
num_processes: 16
machine_rank: 0
main_process_port: 29500
rdzv_backend: static
same_network: true
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_cpu_ram_efficient_loading: true  # rank 0 loads the weights and sends each rank its shard
  fsdp_state_dict_type: FULL_STATE_DICT  # with SHARDED_STATE_DICT, trainer.save_model() writes nothing
parallelism_config:
  parallelism_config_dp_replicate_size: 2  # the machines
  parallelism_config_dp_shard_size: 8  # the GPUs of one machine
