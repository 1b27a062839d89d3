"""What each of torch's operations reads and writes, from its schema."""

import contextlib
import functools

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# Its schema does not say so.
_ALSO_WRITTEN = {"fsdp::all_gather_copy_in": "all_gather_output"}


class Operations(TorchDispatchMode):
    def __init__(self, memory, host, collectives):
        super().__init__()
        self._memory, self._host, self._collectives = memory, host, collectives

    @classmethod
    def _should_skip_dynamo(cls):
        # Nothing is compiled here, and the guard against it costs more than all the rest.
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if any(hasattr(kind, "__tensor_flatten__") for kind in types):
            # A DTensor comes back as operations on its local tensor.
            return NotImplemented
        result = operation(*args, **(kwargs or {}))
        if self._host.is_paused or (schema := _schema_of(operation)) is None:
            return result
        names, written, reads_inputs = schema
        given = dict(zip(names, args, strict=False), **(kwargs or {}))
        if operation.namespace == "c10d":
            self._collectives.launched(operation._opname, given, result)
            return result
        writes = tensors_in([given.pop(name, None) for name in written])
        reads, results = tensors_in(list(given.values())) if reads_inputs else [], tensors_in(result)
        if self._host.holds_all(reads + writes):
            self._host.adopt(results)
            return result
        self._memory.kernel(reads, writes, results)
        # A copy to or from the host, or an index that lives there.
        crosses = any(self._host.holds_all([tensor]) for tensor in reads + writes)
        if crosses or _tells_the_host(operation, given):
            self._host.wait()
        return result


def tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in tensors_in(each)]
    return [value] if isinstance(value, torch.Tensor) else []


@functools.cache
def _schema_of(operation):
    """The arguments' names, those written, and whether the others are read. None if no memory is touched."""
    if operation.is_view or torch.Tag.inplace_view in operation.tags or operation.namespace == "profiler":
        return None
    arguments, name = operation._schema.arguments, operation._opname
    written = [each.name for each in arguments if each.alias_info and each.alias_info.is_write]
    with contextlib.suppress(KeyError):
        written.append(_ALSO_WRITTEN[operation._schema.name])
    takes_only_shape = name.startswith("new_") or name.endswith("_like") or name == "_unsafe_view"
    return [each.name for each in arguments], written, not takes_only_shape


def _tells_the_host(operation, given):
    """Whether the result, or its shape, depends on values: `item()`, `nonzero()`, indexing by a mask."""
    if "indices" in given and operation._opname.startswith("index"):
        return any(index.dtype == torch.bool for index in tensors_in(given["indices"]))
    return (
        torch.Tag.data_dependent_output in operation.tags or torch.Tag.dynamic_output_shape in operation.tags
    )
