"""LoCo's settings, which are checked when a `LoCoConfig` is made."""

import dataclasses
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, get_args

from loco_hf.spelling import did_you_mean

MAX_BLOCK_SIZE = 65536
# Column scales take a byte for each block, which is too much for smaller blocks. Larger ones outgrow a GPU's tile.
BLOCK_SIZES_WITH_COLUMNS = range(16, 257)
ENV_PREFIX = "LOCO_"

_CHOICES: dict[str, tuple[object, ...]] = {
    "bits": (1, 2, 3, 4, 8, 16),
    "column_scales": (None, True, False),
    "error_bits": (4, 8, 32),
    "weight_bits": (None, 8, 4, "auto"),
    "topology": ("auto", "flat", "hierarchical"),
    "backend": ("auto", "triton", "numba", "reference"),
    "save_state": (True, False),
    "accumulate_in_node": (True, False),
    "self_check": (True, False),
    "overlap_rounds": (True, False),
    "elastic": (True, False),
    "outer_step": ("adaptive", "even", "matched", "mean", "nesterov"),
}
ELASTIC_SETTINGS = ("elastic", "elastic_timeout")
LOCAL_SETTINGS: tuple[str, ...] = (
    "local_steps",
    "outer_step",
    "outer_lr",
    "outer_momentum",
    "sync_start",
    "overlap_rounds",
    *ELASTIC_SETTINGS,
)
FEWEST_STEPS_TO_OVERLAP = 4
# The rate and the momentum of each outer step. Nesterov's are DiLoCo's (arXiv 2311.08105).
_OUTER_DEFAULTS = {
    "adaptive": (1.0, 0.6),
    "even": (1.0, 0.6),
    "matched": (1.0, 0.6),
    "mean": (1.0, 0.0),
    "nesterov": (0.7, 0.9),
}
_NOT_WITH_LOCAL_STEPS = {
    "weight_bits": "no weights are gathered between nodes",
    "scale": "it is meant for gradients, and local steps send deltas of the weights",
    "error_scale": "it is meant for gradients, and local steps send deltas of the weights",
    "clip_value": "it is meant for gradients, and local steps send deltas of the weights",
}
_BOOLEANS = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}


@dataclass(frozen=True)
class LoCoConfig:
    """How gradients and weights are compressed.

    Args:
        bits: Bits per gradient value: 1, 2, 3, 4 or 8. 16 sends it uncompressed, through the same exchange.
        block_size: Values that share one scale.
        scale: The paper's fixed `s`, in place of a scale per block.
        error_scale: The paper's fixed `s_e` for the stored error; `4 * scale` when only `scale` is set.
        beta: Weight of the new residual in the error's moving average. 0 keeps no error, 1 is plain
            error feedback, and None picks the default for `bits` and `scale`.
        error_bits: Bits per stored error value: 4, 8 or 32.
        reset_interval: Optimizer steps between resets of the error; None never resets.
        clip_value: Element-wise limit on the gradient before compression.
        weight_bits: 8 gathers the weights in 8 bits; 4 sends their delta in 4 bits once a step; "auto"
            picks 4 if the wrapper supports it, weights cross between nodes and their copy fits, and None otherwise.
        topology: "hierarchical" reduces exactly inside each node and compresses between nodes; "flat"
            compresses between all ranks; "auto" picks by the launch.
        backend: The kernels: "triton", "numba", "reference", or "auto" for the fastest one present.
        save_state: Whether checkpoints include the error state.
        accumulate_in_node: On several nodes, sum micro-batches inside each node and exchange once a step.
        self_check: Now and then, compare a sample of the gradients and gathered weights with the exact values,
            and stop the run if they differ by more than these settings explain.
        local_steps: Each replica group, normally a node, trains on its own for this many optimizer steps. Then a
            round averages the groups' deltas, which are their weights minus those at the round's start. This trades
            loss for time on a slow link. None exchanges the gradient of every step.
        outer_step: How a round applies the mean delta. "mean" takes it as it is, "matched" scales it up to the norm
            of the groups' own deltas, "even" does that after each group has orthogonalized its delta,
            "adaptive" orthogonalizes in part and takes a longer step the more the groups agree, and
            "nesterov" is DiLoCo's step, for long pretraining.
        outer_lr: Multiplies the outer step; None picks the default of `outer_step`.
        outer_momentum: The outer step's Nesterov momentum; None picks the default of `outer_step`.
        sync_start: How many first optimizer steps exchange every gradient, before local steps begin.
        overlap_rounds: Send fragments of the model in turn, each while the next steps compute, so that no step waits
            for a round. The groups then have the same weights only for an evaluation, a save or the end.
        column_scales: Give each column of a matrix a scale too, so that a few large columns do not drown the rest.
            None turns it on for gradients of 2 to 4 bits, unless `scale` or an unusual `block_size` rules it out.
            With it, a rank usually also leaves its gradient for the shard that it owns unrounded.
        elastic: Under local steps, keep a snapshot of each round on every node, from which `loco_hf.recover` goes on
            after torchrun has restarted the workers with fewer or more nodes.
        elastic_timeout: The seconds without a sign of life after which a node counts as dead.
    """

    bits: int = 4
    block_size: int = 64
    scale: float | None = None
    error_scale: float | None = None
    beta: float | None = None
    error_bits: int = 8
    reset_interval: int | None = 512
    clip_value: float | None = None
    weight_bits: int | str | None = None
    topology: str = "auto"
    backend: str = "auto"
    save_state: bool = True
    accumulate_in_node: bool = True
    self_check: bool = True
    local_steps: int | None = None
    outer_step: str = "adaptive"
    outer_lr: float | None = None
    outer_momentum: float | None = None
    sync_start: int = 0
    overlap_rounds: bool = False
    column_scales: bool | None = None
    elastic: bool = False
    elastic_timeout: float = 120.0

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if not any(type(value) is type(choice) and value == choice for choice in choices):
                self._refuse(name, "one of " + ", ".join(map(repr, choices)))
        if type(self.block_size) is not int or not 1 <= self.block_size <= MAX_BLOCK_SIZE:
            self._refuse("block_size", f"a whole number from 1 to {MAX_BLOCK_SIZE}")
        if self.reset_interval is not None and (
            type(self.reset_interval) is not int or self.reset_interval < 1
        ):
            self._refuse("reset_interval", "a positive whole number of optimizer steps, or None for never")
        if self.beta is not None and not _is_number_in(self.beta, 0, 1):
            self._refuse("beta", "a number from 0 to 1, or None for the default")
        for name in ("scale", "error_scale", "clip_value"):
            value = getattr(self, name)
            # The kernels hold these and their inverses in fp32.
            if value is not None and not _is_number_in(value, 1e-30, 1e30):
                self._refuse(name, "a positive number from 1e-30 to 1e30, or None")
        if self.column_scales and not self._allows_column_scales():
            sizes = BLOCK_SIZES_WITH_COLUMNS
            needs = f"`bits` is 2 to 4, `scale` is unset and `block_size` is {sizes[0]} to {sizes[-1]}"
            self._refuse("column_scales", f"None or False, unless {needs}")
        self._check_local_steps()

    def _allows_column_scales(self) -> bool:
        return self.bits in (2, 3, 4) and self.scale is None and self.block_size in BLOCK_SIZES_WITH_COLUMNS

    def _check_local_steps(self) -> None:
        if self.local_steps is not None and (type(self.local_steps) is not int or self.local_steps < 1):
            self._refuse("local_steps", "a positive whole number of optimizer steps, or None")
        if type(self.sync_start) is not int or self.sync_start < 0:
            self._refuse("sync_start", "a whole number of optimizer steps, 0 or more")
        if self.outer_lr is not None and not _is_number_in(self.outer_lr, 1e-6, 100):
            self._refuse("outer_lr", "a number from 1e-6 to 100, or None for the default")
        if self.outer_momentum is not None and not _is_number_in(self.outer_momentum, 0, 0.999):
            self._refuse("outer_momentum", "a number from 0 to 0.999, or None for the default")
        if not _is_number_in(self.elastic_timeout, 1, 1e6):
            self._refuse("elastic_timeout", "a number of seconds from 1 to 1e6")
        if self.local_steps is None:
            for name in LOCAL_SETTINGS:
                if getattr(self, name) != getattr(LoCoConfig, name):
                    raise ValueError(
                        f"LoCo setting `{name}` does nothing without `local_steps`. Set that too, or leave it out."
                    )
            return
        if self.overlap_rounds and self.local_steps < FEWEST_STEPS_TO_OVERLAP:
            self._refuse("local_steps", f"{FEWEST_STEPS_TO_OVERLAP} or more with `overlap_rounds`")
        if self.overlap_rounds and self.elastic:
            self._refuse(
                "overlap_rounds", "False with `elastic`, since the fragments never end a round together"
            )
        for name, reason in _NOT_WITH_LOCAL_STEPS.items():
            if getattr(self, name) not in (None, "auto"):
                self._refuse(name, f"unset with `local_steps`, since {reason}")

    def _refuse(self, name: str, expected: str) -> NoReturn:
        raise ValueError(f"LoCo setting `{name}` must be {expected}; got {getattr(self, name)!r}.")

    @property
    def effective_beta(self) -> float:
        """The value of `beta` that is used: the given one, or the default for the other settings.

        It is 0 for uncompressed gradients, which leave no error to feed back.
        """
        if self.bits == 16:
            return 0.0
        if self.beta is not None:
            return float(self.beta)
        if self.local_steps is not None:
            # Rounds are few, so what one leaves out goes into the next.
            return 1.0
        if self.effective_column_scales:
            return 0.5 if self.bits > 2 else 0.4
        if self.bits < 4:
            # Here the error is a large part of the gradient, and an average would deliver it many steps late.
            return 1.0
        # With s_e = 4s, a beta of 0.25 or less rounds every in-range update of the error to zero.
        return 0.2 if self.scale is None else 0.5

    @property
    def effective_column_scales(self) -> bool:
        """Whether column scales are used. By default they are if any gradients travel.

        Pseudo-gradients gain little from them, since Adam has evened them out.
        """
        if self.column_scales is None:
            return (self.local_steps is None or self.sync_start > 0) and self._allows_column_scales()
        return self.column_scales

    @property
    def keeps_own_share_exact(self) -> bool:
        """Whether a rank may add its own gradient to the shard that it owns without rounding it.

        That goes with column scales, so that `column_scales=False` keeps the codec of earlier releases.
        """
        return self.effective_column_scales and self.local_steps is None

    @property
    def fixed_weight_bits(self) -> int | None:
        """The value of `weight_bits` if it is a number, and otherwise None.

        "auto" is replaced by a number, or by None, at install.
        """
        return self.weight_bits if isinstance(self.weight_bits, int) else None

    @property
    def effective_error_scale(self) -> float | None:
        """The value of `error_scale` that is used, which by default is `4 * scale`."""
        if self.error_scale is None and self.scale is not None:
            return 4.0 * self.scale
        return self.error_scale

    @property
    def effective_outer(self) -> tuple[float, float]:
        """The values of `outer_lr` and `outer_momentum` that are used, by default `outer_step`'s."""
        rate, momentum = _OUTER_DEFAULTS[self.outer_step]
        return self.outer_lr or rate, momentum if self.outer_momentum is None else self.outer_momentum

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as a dict that `from_dict` takes.

        Newer settings that are not in use are left out, so that older releases can read the result.
        """
        skipped = LOCAL_SETTINGS if self.local_steps is None else ()
        skipped += () if self.elastic else ELASTIC_SETTINGS
        skipped += ("column_scales",) if self.column_scales is None else ()
        return {name: value for name, value in dataclasses.asdict(self).items() if name not in skipped}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "LoCoConfig":
        """Build a config from settings that may be text, as in a recipe or on a command line."""
        kinds = {field.name: get_args(field.type) or (field.type,) for field in dataclasses.fields(cls)}
        for name in values:
            if name not in kinds:
                raise ValueError(f"Unknown LoCo setting `{name}`.{did_you_mean(name, kinds)}")
        return cls(**{name: _parse(value, kinds[name]) for name, value in values.items()})

    @classmethod
    def from_env(cls, environ: Mapping[str, str] | None = None) -> "LoCoConfig":
        """Build a config from `LOCO_BITS` and the like; what is unset or empty keeps its default."""
        environ = os.environ if environ is None else environ
        values = {}
        for field in dataclasses.fields(cls):
            variable = ENV_PREFIX + field.name.upper()
            if text := environ.get(variable, "").strip():
                values[field.name] = text
                try:
                    # Each variable is checked alone, so that the error can name it. Some need local steps to be on.
                    on = {"local_steps": FEWEST_STEPS_TO_OVERLAP} if field.name in LOCAL_SETTINGS else {}
                    cls.from_dict({**on, field.name: text})
                except ValueError as error:
                    raise ValueError(f"{variable}={text}: {error}") from None
        return cls.from_dict(values)


def _is_number_in(value: object, low: float, high: float) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and low <= value <= high


def _parse(value: Any, kinds: tuple[Any, ...]) -> Any:
    """Read text as the field's type. What does not fit is left for the field's own check to refuse."""
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if type(None) in kinds and text in ("none", "null"):
        return None
    if bool in kinds:
        return _BOOLEANS.get(text, value)
    if str in kinds and (int not in kinds or text.isalpha()):
        return text
    try:
        number = float(text)
    except ValueError:
        return value
    return int(number) if int in kinds and math.isfinite(number) and number.is_integer() else number
