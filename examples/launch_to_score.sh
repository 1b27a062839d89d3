#!/bin/bash
# Fine-tunes a model with LoCo, kills the run, resumes it, and scores the result. It needs the `eval` extra.
#   examples/launch_to_score.sh                        on two GPUs
#   examples/launch_to_score.sh --num_processes 8      any option goes to `accelerate launch`
#   examples/launch_to_score.sh --mixed_precision no   on CPUs, most of which are slow in bf16
set -euo pipefail
root=$(dirname "$0")/..
model=${MODEL:-HuggingFaceTB/SmolLM2-135M-Instruct}
out=${OUT:-outputs/example}
[ ! -e "$out" ] || { echo "$out exists. Remove it, or set OUT to another folder." >&2; exit 1; }

train=(accelerate launch --config_file "$root/recipes/accelerate/loco_fsdp.yaml" "$@" "$root/examples/train.py"
    --model "$model" --output_dir "$out" --per_device_train_batch_size 2
    --max_steps "${STEPS:-20}" --save_steps 5 --save_total_limit 2 --logging_steps 5)

echo "== Train, and kill the run after its first checkpoint"
"${train[@]}" &
launcher=$!
until ls "$out"/checkpoint-*/trainer_state.json &> /dev/null; do
    kill -0 $launcher  # Stop here if the run has failed.
    sleep 0.1
done
kill $launcher
wait $launcher || true

echo "== Resume from the newest complete checkpoint"
"${train[@]}" --resume

echo "== Score the saved model on held-out text"
lm_eval --model hf --model_args "pretrained=$out" --output_path "$out/eval" \
    --include_path "$root/evaluation/tasks" --tasks text_local --metadata "{\"data\": \"$out/held_out.jsonl\"}"
