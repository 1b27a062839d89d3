"""Parsers for the cost model's inputs as people type them, such as `7B`, `100Gbit`, `250ms` or a Hub id.

Each raises ValueError with an example of what it takes.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from loco_hf.errors import LoCoError

_QUANTITY = re.compile(r"\s*((?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z/]*)\s*")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_COUNTS = {**_PREFIXES, "b": 1e9}
_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}
_RATE = re.compile(r"([kmgt]?)(i?)(bit|bits|byte|bytes|b)(/s|/sec|ps)?", re.IGNORECASE)
_ETHERNET = re.compile(r"gbe|gige|ge", re.IGNORECASE)
_TERA = {"": 1.0, "g": 1e-3, "t": 1.0, "p": 1e3}
_MOST_TFLOPS = 1e5
_EXPERTS = re.compile(r"\s*\d+\s*[x\N{MULTIPLICATION SIGN}]\s*[\d.]+\s*[bm]?\s*", re.IGNORECASE)
_LARGEST = 1e18


@dataclass(frozen=True)
class ModelSize:
    """The parameter counts and the depth of a model."""

    parameters: float
    active: float  # those that one token passes through: fewer in a mixture of experts
    layers: int | None = None


def parse_count(text: str) -> float:
    """Parse a count such as `7B`, `135M`, `6.7e9` or `4096`."""
    number, unit = _split(text)
    return _positive(number * _COUNTS.get(unit.lower(), math.nan), text, "a count such as 7B, 135M or 4096")


def parse_seconds(text: str) -> float:
    """Parse a time such as `1.5`, `1.5s` or `250ms` into seconds."""
    number, unit = _split(text)
    return _positive(number * _SECONDS.get(unit.lower(), math.nan), text, "a time such as 1.5s or 250ms")


def parse_latency(text: str) -> float:
    """Parse a round trip such as `40ms`, `200us` or `0` into seconds.

    A bare `40` is refused, since it could be seconds or the milliseconds that `ping` prints.
    """
    number, unit = _split(text)
    if number == 0:
        return 0.0
    seconds = number * _SECONDS.get(unit.lower() or "?", math.nan)
    return _positive(seconds, text, "a round trip with its unit, such as 40ms")


def parse_bandwidth(text: str) -> float:
    """Parse a rate such as `100Gbit`, `100 Gb/s`, `25Gbps`, `25GbE` or `12.5GB/s` into bytes a second.

    A unit that could mean either bits or bytes is refused.
    """
    number, unit = _split(text)
    expected = "a rate with its unit, such as 100Gbit or 12.5GB/s"
    match = _RATE.fullmatch("Gbit" if _ETHERNET.fullmatch(unit) else unit)
    # `gb` and `GBPS` are typed for bits and for bytes alike.
    if not match or re.fullmatch(r"[gm]i?b(/s|/sec)?", unit) or unit.endswith("BPS"):
        raise ValueError(f"{text!r} is not {expected}.")
    in_bytes = match[3] == "B" or match[3].lower().startswith("byte")
    prefix = match[1].lower()
    size = 1024.0 ** list(_PREFIXES).index(prefix) if match[2] else _PREFIXES[prefix]
    return _positive(number * size / (1 if in_bytes else 8), text, expected)


def parse_bytes(text: str) -> float:
    """Parse a size such as `80GB`, `80G` or `81920MiB` into bytes.

    Memory is never given in bits, so case does not matter.
    """
    number, unit = _split(text)
    size = math.nan
    if match := re.fullmatch(r"([mgt])(i?)b?", unit.lower()):
        size = 1024.0 ** list(_PREFIXES).index(match[1]) if match[2] else _PREFIXES[match[1]]
    return _positive(number * size, text, "a size with its unit, such as 80GB")


def parse_tflops(text: str) -> float:
    """Parse a speed such as `150`, `150T`, `150 TFLOPS` or `1.2P` into TFLOPS."""
    number, unit = _split(text)
    tflops = number * _TERA.get(re.sub(r"f(lops?(/s)?)?$", "", unit.lower()), math.nan)
    return _positive(tflops if tflops < _MOST_TFLOPS else math.nan, text, "a speed in TFLOPS, such as 150")


def parse_speed(text: str) -> float:
    """Parse a codec's speed such as `100G` into values a second.

    A bare `100` is refused, since no codec is that slow.
    """
    if (speed := parse_count(text)) < 1e4:
        raise ValueError(f"{text} values a second? Add the unit, as in 100G.")
    return speed


def parse_percent(text: str) -> float:
    """Parse a percentage such as `2%` or `0` into its number.

    A bare `0.5` is refused, since it could be half or half a percent.
    """
    number, unit = _split(text.strip().removesuffix("%"))
    if unit or not (number == 0 or (text.strip().endswith("%") and number < _LARGEST)):
        raise ValueError(f"{text!r} is not a percentage with its sign, such as 2%.")
    return number


def model_size(model: str) -> ModelSize:
    """Find the size of a model that is given as a count, a folder, a config.json or a Hub id.

    No weights are read or downloaded.
    """
    if not Path(model).exists() and _EXPERTS.fullmatch(model):
        raise ValueError(
            f"{model} is not a size, since experts share their attention layers. Give the model's folder, "
            "config.json or Hub id; or its total, such as 47B for Mixtral 8x7B, with --compute."
        )
    if not Path(model).exists() and re.fullmatch(r"[-+\d\s.,_xX]+([eE][-+]?\d+)?\s*[A-Za-z]{0,2}", model):
        count = parse_count(model)
        if count < 1000:
            raise ValueError(f"A model of {model} parameters? Add the unit, as in 7B or 135M.")
        return ModelSize(count, count)

    import torch
    from transformers import AutoConfig, AutoModelForCausalLM

    try:
        config = AutoConfig.from_pretrained(model, trust_remote_code=False)
        with torch.device("meta"):
            skeleton = AutoModelForCausalLM.from_config(config, trust_remote_code=False)
    except Exception as error:  # Transformers and the Hub client raise many kinds for a bad config
        cause = str(error).strip().partition("\n")[0][:200]
        raise LoCoError(
            f"Cannot read the config of {model!r} ({cause}). Give the model's size instead, as in 7B."
        ) from error
    total = sum(parameter.numel() for parameter in skeleton.parameters())
    routed = sum(parameter.numel() for name, parameter in skeleton.named_parameters() if ".experts." in name)
    counts = (getattr(config, key, None) for key in ("num_local_experts", "num_experts", "n_routed_experts"))
    experts = next(filter(None, counts), 1)
    used = (getattr(config, "num_experts_per_tok", None) or experts) / experts
    layers = getattr(config.get_text_config(), "num_hidden_layers", None)
    return ModelSize(total, total - routed * (1 - used), layers)


def compute_seconds(size: ModelSize, trainable: float | None, tokens: float, flops: float) -> float:
    """Estimate the time that one rank computes on `tokens`, at `flops` operations a second.

    Each parameter and token takes 2 operations in forward and 4 in backward. A frozen parameter needs no
    gradient of its own, which saves half of its backward.
    """
    trained_fraction = 1.0 if trainable is None else trainable / size.parameters
    return (4 + 2 * trained_fraction) * size.active * tokens / flops


def _split(text: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text)
    return (float(match[1].replace("_", "")), match[2]) if match else (math.nan, "")


def _positive(value: float, text: str, expected: str) -> float:
    if not 1 / _LARGEST < value < _LARGEST:
        raise ValueError(f"{text!r} is not {expected}, above zero.")
    return value
