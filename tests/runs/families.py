"""Popular model families, shrunk, each with what sets it apart."""

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from loco_hf.runs.training.model import byte_tokenizer
from tests.runs.shrunk import GPT2_SHAPE, SHAPE

_HEADS = SHAPE | {"num_key_value_heads": 1, "head_dim": 8}
# A tiny weight keeps the balancing loss in the gradients, and out of the losses that tests compare.
_ROUTING = {"num_experts_per_tok": 2, "output_router_logits": True, "router_aux_loss_coef": 1e-6}
_WINDOW = {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"]}

FAMILIES = {
    "gpt2": GPT2_SHAPE,
    "llama": SHAPE,
    "mistral": _HEADS | {"sliding_window": 8},
    "mixtral": SHAPE | _ROUTING | {"num_local_experts": 4},
    "qwen2": SHAPE | {"tie_word_embeddings": True},
    "qwen2_moe": SHAPE
    | _ROUTING
    | {"num_experts": 4, "moe_intermediate_size": 16, "shared_expert_intermediate_size": 16},
    "qwen3": _HEADS,
    "qwen3_moe": _HEADS | _ROUTING | {"num_experts": 4, "moe_intermediate_size": 16},
    "gemma2": _HEADS | _WINDOW,
    "gemma3_text": _HEADS | _WINDOW,
    "phi3": SHAPE,
    "olmoe": SHAPE | _ROUTING | {"num_experts": 4},
    "deepseek_v3": SHAPE
    | {
        "n_routed_experts": 4,
        "num_experts_per_tok": 2,
        "n_group": 1,
        "topk_group": 1,
        "first_k_dense_replace": 1,
    }
    | {"moe_intermediate_size": 16, "q_lora_rank": 8, "kv_lora_rank": 8}
    | {"qk_rope_head_dim": 4, "qk_nope_head_dim": 4, "v_head_dim": 8},
    "gpt_oss": _HEADS | _WINDOW | _ROUTING | {"num_local_experts": 4},
    "gpt_neox": {key: value for key, value in SHAPE.items() if key != "num_key_value_heads"},
}


def save_family(folder, model_type):
    """Save a random model with a padded vocabulary, and weights large enough that LoRA soon moves its loss."""
    torch.manual_seed(0)
    tokenizer = byte_tokenizer()
    tokens = {"vocab_size": 264, "eos_token_id": tokenizer.eos_token_id}
    tokens |= {"bos_token_id": None, "pad_token_id": None}
    config = AutoConfig.for_model(model_type, initializer_range=0.2, **tokens, **FAMILIES[model_type])
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)
