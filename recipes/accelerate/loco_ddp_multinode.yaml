# DDP on several machines: every rank holds the whole model.
# On each of 2 machines with 8 GPUs, with I = 0 on the first and 1 on the second:
#   accelerate launch --config_file recipes/accelerate/loco_ddp_multinode.yaml \
#       --machine_rank I --main_process_ip FIRST_NODE train.py
# For another cluster, add --num_machines N and --num_processes with the GPUs of all machines.
# `loco train` takes this file as --config loco_ddp_multinode.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
mixed_precision: bf16
num_machines: 2
num_processes: 16
machine_rank: 0
main_process_port: 29500
rdzv_backend: static
same_network: true
