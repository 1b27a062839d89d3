"""Wording for the traffic that LoCo saved in a run, and for the setting that would save more."""

from collections.abc import Mapping

from loco_hf.runs.recipe.recipe import Recipe

# Uncompressed weights are worth a word once they lower the saving by this much.
_NOTABLE = 0.1


def percent_saved(stats: Mapping[str, float]) -> str:
    """Return the saving as a percentage of all traffic, which includes the weights that are not compressed."""
    saved = stats["loco/traffic_saved"]
    return f"{saved:.1%}" if abs(saved) < 0.0995 else f"{saved:.0%}"


def how_to_save_more(recipe: Recipe, stats: Mapping[str, float]) -> str | None:
    """Return a sentence that names the setting which would save more, or None if there is none.

    `stats` are LoCo's logged figures.
    """
    if (
        not (recipe.loco and stats.get("loco/bytes_sent"))
        or recipe.loco.weight_bits
        or recipe.loco.bits == 16
    ):
        return None
    if stats["loco/traffic_saved"] > 1 - 1 / stats["loco/compression_ratio"] - _NOTABLE:
        return None
    fsdp1 = recipe.training["fsdp"] and recipe.training["fsdp_config"].get("version") == 1
    option = "--loco.weight_bits 4" + " with --fsdp_config.version 2" * fsdp1
    if not recipe.lora:
        return f"Most of the remaining traffic is weights. {option} compresses them too."
    whole = " If the model fits on one device, --fsdp false sends none." * recipe.training["fsdp"]
    return f"Most of the remaining traffic is frozen weights. {option} sends them only once.{whole}"
