# A mixture of 8 experts, 0.5B parameters in all, from scratch on 10B tokens (30B: --max_steps 28610).
# The paper's Sky-MoE is not in Transformers, so this is a Mixtral of that size. The shape is ours.
# Fewest GPUs of 80 GB, as an estimate: 1, though LoCo has work only on 2 or more.
extends: ../llama2-0.8b/scratch.yaml
paper: moe-0.5b/scratch
model_config:
  model_type: mixtral
  hidden_size: 768
  intermediate_size: 2048
  num_hidden_layers: 12
  num_attention_heads: 12
  num_key_value_heads: 12
  num_local_experts: 8
  output_router_logits: true  # adds the loss that balances the experts

loco:
  clip_value: 0.01  # The paper clips each gradient entry, but gives no value.

max_steps: 9537  # 10B tokens
