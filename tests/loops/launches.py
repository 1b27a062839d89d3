"""Recording the collectives that a rank launches, and holding them to NCCL's rules."""

import contextlib
import inspect
import threading
from unittest import mock

import torch.distributed as dist

COLLECTIVES = (
    "all_reduce",
    "all_to_all_single",
    "reduce_scatter",
    *("all_gather_single", "all_gather_into_tensor", "reduce_scatter_single", "reduce_scatter_tensor"),
)
ALIGNMENT = 16


@contextlib.contextmanager
def recorded():
    """Yield a list that gets each launch, as its operations and a complaint or None.

    An operation is the name of its process group, and the ranks that take part.
    """
    launches, thread = [], threading.get_ident()

    def note(group, members, tensors):
        complaint = None
        if threading.get_ident() != thread:
            complaint = "a collective is launched from a second thread"
        elif any(each.data_ptr() % ALIGNMENT or each.nbytes % ALIGNMENT for each in tensors):
            complaint = f"a message on {group.group_desc} is not aligned"
        launches.append(({(group.group_desc, ranks) for ranks in members}, complaint))

    def collective(original):
        def launch(*args, **kwargs):
            group = (
                inspect.signature(original).bind(*args, **kwargs).arguments.get("group") or dist.group.WORLD
            )
            # HSDP's stand-in for a group launches nothing itself.
            if type(group) is dist.ProcessGroup:
                is_codes = args and not isinstance(args[0], list) and args[0].element_size() == 1
                is_message = is_codes and original.__name__ != "all_reduce" and "loco" in group.group_desc
                note(group, [frozenset(dist.get_process_group_ranks(group))], args[:2] if is_message else ())
            return original(*args, **kwargs)

        return launch

    def batch(operations, original=dist.batch_isend_irecv):
        pairs = [frozenset((dist.get_rank(), each.peer)) for each in operations]
        note(operations[0].group, pairs, [each.tensor for each in operations])
        return original(operations)

    with contextlib.ExitStack() as undo:
        for name in filter(vars(dist).__contains__, COLLECTIVES):
            undo.enter_context(mock.patch.object(dist, name, collective(getattr(dist, name))))
        undo.enter_context(mock.patch.object(dist, "batch_isend_irecv", batch))
        yield launches


def broken_rules(by_rank, most_communicators=2):
    """Yield what is wrong with all ranks' launches."""
    yield from {complaint for launches in by_rank for _, complaint in launches if complaint}
    for launches in by_rank:
        ours = {name for operations, _ in launches for name, _ in operations if name.startswith("loco")}
        if len(ours) > most_communicators:
            yield f"a rank uses {len(ours)} of LoCo's communicators: {sorted(ours)}"
            break
    if stuck := _deadlock([[set(operations) for operations, _ in launches] for launches in by_rank]):
        yield f"the ranks launch in different orders, and would wait at {stuck}"


def _deadlock(queues):
    """Run each rank's launches strictly in turn, as a GPU may, and return where the ranks get stuck."""
    while True:
        heads = [queue[0] if queue else set() for queue in queues]
        ready = {each for head in heads for each in head if all(each in heads[rank] for rank in each[1])}
        if not ready:
            return heads if any(heads) else None
        for queue, head in zip(queues, heads, strict=True):
            head -= ready
            if queue and not head:
                queue.pop(0)
