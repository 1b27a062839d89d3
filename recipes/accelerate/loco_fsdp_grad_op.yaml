# FSDP2 with the weights kept from forward to backward, like ZeRO-2: less traffic, more memory.
#   accelerate launch --config_file recipes/accelerate/loco_fsdp_grad_op.yaml -m loco_hf.train RECIPE
# On more than two GPUs, add --num_processes N before -m.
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
  fsdp_state_dict_type: SHARDED_STATE_DICT  # for checkpoints; the final model is saved whole
