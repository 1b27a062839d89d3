"""The FSDP2 units whose weights cannot be compressed."""

from loco_hf.adapters.base import refuse_second_hook, refuse_weight_bits
from loco_hf.adapters.fsdp2.units import Unit, collectives
from loco_hf.codec import DTYPES
from loco_hf.config import LoCoConfig


def check_gather(unit: Unit, config: LoCoConfig) -> None:
    if type(unit.group._all_gather_comm) is not collectives.DefaultAllGather:
        raise refuse_second_hook("FSDP2's all-gather", unit.group._all_gather_comm)
    dtypes = {unit.gather_dtype(index) for index in range(len(unit.params))}
    for name, param in zip(unit.names, unit.params, strict=True):
        # bitsandbytes packs 4-bit codes into floats, which rounding would scramble.
        packed = hasattr(param._module_info.module, "quant_state")
        if (
            packed
            or hasattr(param.sharded_param.to_local(), "fsdp_pre_all_gather")
            or not dtypes <= set(DTYPES)
        ):
            refuse_weight_bits(
                config, f"the unit of {name} holds quantized weights. Load the model unquantized"
            )
    if len(dtypes) > 1:
        refuse_weight_bits(
            config,
            f"the unit of {unit.names[0]} mixes {' and '.join(sorted(map(str, dtypes)))}. Turn on mixed precision "
            "(bf16=True) so that it is gathered in one dtype",
        )
