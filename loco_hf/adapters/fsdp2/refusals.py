"""Refusing the FSDP2 units whose weights cannot be compressed."""

from loco_hf.adapters.fsdp2.copies import inner_tensors
from loco_hf.adapters.fsdp2.units import Unit, collectives
from loco_hf.adapters.models import is_packed
from loco_hf.adapters.refusals import refuse_second_hook, refuse_weight_bits
from loco_hf.codec import DTYPES
from loco_hf.config import LoCoConfig


def check_gather(unit: Unit, config: LoCoConfig) -> None:
    """Raise if the unit's all-gather cannot be compressed with the chosen `weight_bits`."""
    if type(unit.group._all_gather_comm) is not collectives.DefaultAllGather:
        raise refuse_second_hook("FSDP2's all-gather", unit.group._all_gather_comm)
    for index, name in enumerate(unit.names):
        if not _is_quantized(unit, index):
            continue
        if config.weight_bits == 8:
            refuse_weight_bits(config, f"{name} is quantized already. Use weight_bits=4, which sends it once")
        if unit.params[index].sharded_param.requires_grad or not _is_stored_as_gathered(unit, index):
            refuse_weight_bits(
                config,
                f"{name} is trained while quantized, or is converted for each gather. Load it unquantized",
            )
    dtypes = {unit.gather_dtype(index) for index in range(len(unit.params))}
    if len(dtypes) > 1 and config.weight_bits == 8:
        refuse_weight_bits(
            config,
            f"the unit of {unit.names[0]} mixes {' and '.join(sorted(map(str, dtypes)))}. Use weight_bits=4, or "
            "turn on mixed precision (bf16=True) so that it is gathered in one dtype",
        )


def _is_quantized(unit: Unit, index: int) -> bool:
    param = unit.params[index]
    packed = is_packed(param._module_info.module, param._module_info.param_name, param.sharded_param)
    return packed or unit.gathers_itself(index) or unit.gather_dtype(index) not in DTYPES


def _is_stored_as_gathered(unit: Unit, index: int) -> bool:
    """Return whether the gathered tensors are kept, and not made anew. Only then can edits be found in them."""
    if not unit.gathers_itself(index):
        return True
    once, again = inner_tensors(unit.params[index]), inner_tensors(unit.params[index])
    return all(one.data_ptr() == other.data_ptr() for one, other in zip(once, again, strict=True))
