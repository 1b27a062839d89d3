# DDP: every rank holds the whole model.
#   accelerate launch --config_file recipes/accelerate/loco_ddp.yaml -m loco_hf.train RECIPE
# On more than two GPUs, add --num_processes N before -m.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
mixed_precision: bf16
num_machines: 1
num_processes: 2
