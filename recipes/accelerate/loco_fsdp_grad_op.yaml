# FSDP2 with the weights kept from forward to backward, like ZeRO-2: less traffic, more memory.
# On one machine, with train.py as your script:
#   accelerate launch --config_file recipes/accelerate/loco_fsdp_grad_op.yaml train.py
# On more than two GPUs, add --num_processes N before train.py.
# `loco train` takes this file as --config loco_fsdp_grad_op.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
mixed_precision: bf16
num_machines: 1
num_processes: 2
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: false
  fsdp_cpu_ram_efficient_loading: true  # rank 0 loads the weights and sends each rank its shard
  fsdp_state_dict_type: FULL_STATE_DICT  # with SHARDED_STATE_DICT, trainer.save_model() writes nothing
