"""The report's table of training runs: what each one trained, how it communicated, and how it went."""

from collections.abc import Iterable, Sequence
from typing import Any

from loco_hf.runs.evaluation.compare import ABSENT, describe, reference_for
from loco_hf.runs.evaluation.folders import Run
from loco_hf.runs.recipe.defaults import in_effect
from loco_hf.status.sizes import format_bytes

Column = dict[str, str | None]


def training_table(runs: Sequence[Run]) -> list[list[str]]:
    """Return a table with a column for each run that was trained, without the lines that are empty for all."""
    shown = [run for run in runs if run.recipe or run.record or run.train_curve or run.eval_curve]
    columns = [_column(run, reference_for(run, runs)) for run in shown]
    names = [name for name in (columns[0] if columns else ()) if any(column[name] for column in columns)]
    rows = [[name, *(column[name] or ABSENT for column in columns)] for name in names]
    return [["", *(run.label for run in shown)], *rows] if rows else []


def _column(run: Run, reference: Run | None) -> Column:
    return _setup(run) | _losses(run, reference) | _traffic(run) | _speed(run, reference)


def _setup(run: Run) -> Column:
    record, recipe = run.record, run.recipe
    data = recipe.get("data")
    return {
        "recipe": record.name if record else None,
        "model": _model(recipe),
        "data": ", ".join(str(data[key]) for key in ("path", "name") if data.get(key))
        if isinstance(data, dict)
        else None,
        "LoRA": _lora(recipe) if "lora" in recipe else None,
        "communication": describe(recipe) if recipe or record else None,
        "processes": _shown(record and record.world_size, "{}"),
        "steps": _steps(run),
        "nodes lost": _node_changes((each.step, each.lost) for each in run.node_changes),
        "nodes joined": _node_changes((each.step, each.joined) for each in run.node_changes),
    }


def _node_changes(counts: Iterable[tuple[int, int]]) -> str | None:
    return "; ".join(f"{count} at step {step:,}" for step, count in counts if count) or None


def _model(recipe: dict[str, Any]) -> str | None:
    if isinstance(config := recipe.get("model_config"), dict):
        return f"{config.get('model_type')}, from scratch"
    name, revision = recipe.get("model_name_or_path"), recipe.get("model_revision")
    return name and f"{name}{f' at {revision}' if revision else ''}"


def _lora(recipe: dict[str, Any]) -> str:
    lora = in_effect(recipe)["lora"]
    if not isinstance(lora, dict):
        return "no, all weights trained"
    parts = [f"rank {lora['r']}", f"alpha {lora['lora_alpha']}".removesuffix(".0")]
    parts += [name for key, name in (("use_dora", "DoRA"), ("use_rslora", "rsLoRA")) if lora.get(key)]
    for key, word in (("target_modules", "on"), ("modules_to_save", "all of")):
        if modules := lora.get(key):
            parts.append(f"{word} {' '.join(map(str, modules)) if isinstance(modules, list) else modules}")
    return ", ".join(parts)


def _steps(run: Run) -> str | None:
    if run.stopped_at:
        step, planned = run.stopped_at
        return f"stopped at {step:,}" + (f" of {planned:,}" if planned else "")
    return _shown(run.record.steps if run.record else max(run.train_curve, default=None), "{:,}")


def _losses(run: Run, reference: Run | None) -> Column:
    record, curve = run.record, run.train_curve
    initial = run.eval_curve.get(0) if record or run.stopped_at else None
    ratio = _ratio(run.eval_loss, reference.eval_loss) if reference else None
    return {
        "last training loss": _shown(curve[max(curve)] if curve else record and record.train_loss, "{:.4f}"),
        "held-out loss before": _shown(initial, "{:.4f}"),
        "held-out loss": _shown(run.eval_loss, "{:.4f}"),
        "held-out loss against 16-bit": _shown(ratio and ratio - 1, "{:+.2%}"),
    }


def _traffic(run: Run) -> Column:
    stats = run.record.loco if run.record else {}
    sent = _ratio(stats.get("loco/bytes_sent"), run.record.steps if run.record else None)
    gain = stats.get("loco/compression_ratio")
    # LoCo counts what it sends itself, and the weights pass through it only with `weight_bits`.
    kinds = {
        "local_steps": "pseudo-gradients",
        "auto": "gradients, any compressed weights",
        "weight_bits": "gradients, weights",
    }
    counted = next((kind for word, kind in kinds.items() if word in describe(run.recipe)), "gradients")
    return {
        "traffic counted": counted if sent else None,
        "sent by a rank per step": format_bytes(sent) if sent else None,
        "the same in bf16": format_bytes(sent * gain) if sent and gain else None,
        "compression": _shown(gain if sent else None, "{:.2f}x"),
        "saved of all traffic": _shown(stats.get("loco/traffic_saved") if sent else None, "{:.1%}"),
    }


def _speed(run: Run, reference: Run | None) -> Column:
    speed, baseline = (
        _ratio(each.record.tokens, each.record.seconds) if each and each.record else None
        for each in (run, reference)
    )
    return {
        "seconds per step": _shown(run.record and _ratio(run.record.seconds, run.record.steps), "{:.3f}"),
        "tokens per second": _shown(speed, "{:,.0f}"),
        "speed against 16-bit": _shown(_ratio(speed, baseline), "{:.2f}x"),
    }


def _ratio(numerator: float | None, denominator: float | None) -> float | None:
    return numerator / denominator if numerator is not None and denominator else None


def _shown(value: Any, form: str) -> str | None:
    return None if value is None else form.format(value)
