"""The `loco/` figures in the training logs."""

from loco_hf.comm import world
from loco_hf.comm.exchange import Exchange
from loco_hf.rounds.state import RoundState
from loco_hf.self_check.schedule import SelfCheck

CLIPPED_WARNING_FRACTION = 0.03
# Reading the clipped fraction waits for the device, so after the first steps it is done only now and then.
CLIPPED_CHECK_FIRST, CLIPPED_CHECK_EVERY = 10, 100


class Figures:
    """Reads this rank's figures, and warns once if a fixed `scale` clips much of the gradient."""

    def __init__(self, exchange: Exchange, self_check: SelfCheck, rounds: RoundState | None = None) -> None:
        self._self_check, self._rounds = self_check, rounds
        self._exchange, self._scale = exchange, exchange.config.scale
        self._warned_of_clipping = False

    def read(self, resets: int) -> dict[str, float]:
        """Return the figures by name. It waits for the device."""
        compressor, traffic = self._exchange.compressor, self._exchange.traffic
        compressor.settle()
        relative_error, clipped = compressor.last_pass()
        self._warn_of_clipping(clipped)
        ratio = traffic.compression_ratio
        norm = compressor.errors.norm(compressor.backend)
        result = figures(traffic.sent, ratio, relative_error, norm, clipped, resets)
        result["loco/traffic_saved"] = traffic.fraction_saved
        checked = self._self_check.gradient_error()
        if self._rounds is not None:
            counts = self._rounds.counts
            result |= {"loco/rounds": counts.rounds, "loco/nodes_left_out": counts.left_out}
            if counts.rounds:
                result["loco/agreement"] = counts.agreement
                result["loco/from_scratch"] = float(bool(counts.is_from_scratch))
            # The wrapper asks for no traffic between nodes here, so the baseline is that of the ratio.
            result["loco/traffic_saved"] = 1 - 1 / ratio if ratio else 0.0
            # `synchronize()` makes an exchange too, whose error is not that of the rounds.
            result["loco/relative_error"] = counts.relative_error
            checked = self._rounds.checks.error if counts.rounds else checked
        # Left out until it is measured, since a zero would look like a check that passed.
        if checked is not None:
            result["loco/gradient_error"] = checked
        if self._rounds is None and (lost_signs := self._self_check.lost_signs()) is not None:
            result["loco/lost_signs"] = lost_signs
        return result

    def after_step(self, steps: int) -> None:
        """Check now and then how much a fixed `scale` has clipped."""
        if self._scale is not None and (steps <= CLIPPED_CHECK_FIRST or steps % CLIPPED_CHECK_EVERY == 0):
            self._warn_of_clipping(self._exchange.compressor.last_pass()[1])

    def _warn_of_clipping(self, fraction: float) -> None:
        if self._scale is not None and fraction > CLIPPED_WARNING_FRACTION and not self._warned_of_clipping:
            self._warned_of_clipping = True
            world.warn(
                f"LoCo's fixed scale={self._scale:g} clipped {fraction:.0%} of the gradient's entries. "
                "Lower it, or unset it to get a scale for each block."
            )


def figures(
    sent: int = 0,
    ratio: float = 1.0,
    error: float = 0.0,
    norm: float = 0.0,
    clipped: float = 0.0,
    resets: int = 0,
) -> dict[str, float]:
    """Return the figures that every run logs. The defaults are those of a run that has sent nothing."""
    return {
        "loco/bytes_sent": sent,
        "loco/compression_ratio": ratio,
        "loco/traffic_saved": 0.0,
        "loco/relative_error": error,
        "loco/error_norm": norm,
        "loco/clipped_fraction": clipped,
        "loco/resets": resets,
    }
