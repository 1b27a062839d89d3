# DDP: every rank holds the whole model.
# On one machine, with train.py as your script:
#   accelerate launch --config_file recipes/accelerate/loco_ddp.yaml train.py
# On more than two GPUs, add --num_processes N before train.py.
# `loco train` takes this file as --config loco_ddp.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
mixed_precision: bf16
num_machines: 1
num_processes: 2
