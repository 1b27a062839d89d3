"""What holds for every wrapper on the simulated GPU."""

from tests.streams.scenarios import CHECKED_STEPS

VERDICT = "self_check/verdict.py:read"
AGREE_ON_WEIGHTS = "comm/weights/changes.py:finish_agreeing"
# With 8-bit weights, once in a run for each unit.
LOOK_FOR_MASKS = "comm/weights/quantized.py:_plan"
FIGURES = {"comm/compressor.py:last_pass": 1, "comm/error_store.py:norm": 1}
# In these the ranks talk through the host, so only the places are fixed.
PLACES_AT_REST = {
    "setup": ("comm/world.py", "comm/link.py:connect", "codec/verify.py", "codec/reference.py"),
    "load_state_dict": ("comm/world.py", "comm/error_store.py:load", "comm/weights/changes.py:make_exact"),
}


def common_waits(outcome):
    """By phase and place. A test adds what its mode needs."""
    return {
        "forward": {},
        "backward": {},
        "step": {VERDICT: CHECKED_STEPS},
        "stats": dict(FIGURES),
        "state_dict": {"comm/error_store.py:to_host": outcome.error_tensors},
        "remove": dict(FIGURES),
    }


def assert_waits(outcome, expected):
    waits = dict(outcome.report.waits)
    for phase, allowed in PLACES_AT_REST.items():
        others = [place for place in waits.pop(phase, ()) if not place.startswith(allowed)]
        assert not others, (phase, others)
    assert _flat(waits) == _flat(expected), sorted(_flat(waits).items() ^ _flat(expected).items())


def assert_sound(outcome):
    assert not outcome.report.findings, outcome.report.findings
    if outcome.figures is not None:
        assert outcome.report.busy_streams > 1
        # The self-check has judged real gradients.
        assert 0 < outcome.figures["loco/gradient_error"] < 0.25
        assert outcome.figures["loco/resets"] == 1


def _flat(waits):
    return {(phase, place): count for phase, each in waits.items() for place, count in each.items() if count}
