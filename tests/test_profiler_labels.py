"""Each phase of an exchange, of a round and of the self-check shows in a profile under its own label."""

from torch.profiler import ProfilerActivity, profile

from tests.local import ADAM, Small, small_steps
from tests.training import plain, tiny_llama, train_steps
from tests.workers import run_ranks

ROUND_PHASES = [
    "loco::round_report",
    "loco::round_orthogonalize",
    "loco::round_all_reduce",
    "loco::round_outer_step",
    "loco::round_write",
]
CHECK_PHASES = [
    "loco::self_check_sample",
    "loco::self_check_compare",
    "loco::self_check_agree",
    "loco::self_check_read",
]


def labels(action, prefix):
    """The labels that begin with `prefix`, in the order in which they first appear."""
    with profile(activities=[ProfilerActivity.CPU]) as profiler:
        action()
    events = sorted(profiler.events(), key=lambda event: event.time_range.start)
    return list(dict.fromkeys(event.name for event in events if event.name.startswith(prefix)))


def profile_each_mode():
    def steps(count):
        return lambda: small_steps(model, optimizer, range(count))

    model, optimizer, loco = plain("ddp", {"local_steps": 2}, Small(), ADAM)
    assert labels(steps(2), "loco::round") == ["loco::round", *ROUND_PHASES]
    assert labels(steps(2), "loco::self_check") == [
        *CHECK_PHASES,
        "loco::self_check_outer_step",
        "loco::self_check_replicas",
    ]
    assert labels(steps(1), "loco::round") == []
    assert labels(loco.synchronize, ("loco::round", "loco::sync")) == ["loco::synchronize", *ROUND_PHASES]
    loco.remove()

    model, optimizer, loco = plain("ddp", {"local_steps": 4, "overlap_rounds": True}, Small(), ADAM)
    assert labels(steps(6), "loco::round") == ROUND_PHASES
    loco.remove()

    model, optimizer, loco = plain("ddp", {}, Small(), ADAM)
    assert labels(steps(3), "loco::self_check") == CHECK_PHASES
    assert labels(steps(1), "loco::self_check") == []


def test_the_phases_are_labelled_in_order_and_only_where_they_run():
    run_ranks(profile_each_mode)


def profile_an_exchange(kind, settings):
    model, optimizer, _ = plain(kind, {**settings, "self_check": False}, tiny_llama())
    train_steps(model, optimizer, range(2))
    return {
        label.removeprefix("loco::") for label in labels(lambda: train_steps(model, optimizer, [2]), "loco::")
    }


def test_each_phase_of_an_exchange_has_a_label():
    gradients = {"reduce_in_node", "encode", "send", "wait_for_link", "decode", "deliver"}
    weights = {"dirty_check", "encode_weights", "decode_weights", "gather_in_node"}
    seen = run_ranks(profile_an_exchange, "fsdp2", {"weight_bits": 4}, world=4, per_node=2)
    assert seen == [gradients | weights] * 4
