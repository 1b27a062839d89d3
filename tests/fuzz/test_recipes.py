import json
from pathlib import Path

import yaml

from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.runs.recipe.layers import all_kinds
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training.output import as_yaml, check_output
from tests.fuzz.mutations import damaged, reshaped

RECIPES = [
    shipped_dir("recipes") / f"{name}.yaml"
    for name in ("quickstart", "smollm2/gsm8k", "llama2-7b/alpaca-lora")
]
CONFIGS = sorted((shipped_dir("recipes") / "accelerate").glob("*.yaml"))
TEXTS = {path: path.read_bytes() for path in (*RECIPES, *CONFIGS)}
TREES = {path: yaml.safe_load(text) for path, text in TEXTS.items()}
OURS = [name for name in all_kinds() if "." in name] + ["parallelism_config.dp_shard_size", "extends"]
OURS += [
    "fsdp",
    "fsdp_config",
    "lora",
    "loco",
    "data",
    "output_dir",
    "report_to",
    "num_machines",
    "format_version",
]
WORDS = ["quickstart", "recipe.yaml", "FSDP", "bf16", "utf-16", "idna", "hex", {"dp_replicate_size": 2}]


def test_recipes_accelerate_configs_and_options(fuzz):
    def changed(path, generator):
        if generator.random() < 0.4:
            return damaged(TEXTS[path], generator)
        names = generator.choice([OURS, list(all_kinds())])
        return json.dumps(reshaped(TREES[path], generator, names, WORDS)).encode()

    def make(generator):
        recipe, kind = generator.choice(RECIPES), generator.randrange(4)
        if kind == 0:
            return TEXTS[recipe], changed(generator.choice(CONFIGS), generator), ["--config", "config.yaml"]
        if kind == 1:
            settings = reshaped({"seed": 1, "loco.bits": 2}, generator, OURS, WORDS)
            return (
                TEXTS[recipe],
                b"",
                [f"--{key}={value}".replace("\0", "") for key, value in settings.items()],
            )
        return changed(recipe, generator), b"", []

    def read(given):
        Path("recipe.yaml").write_bytes(given[0])
        Path("config.yaml").write_bytes(given[1])
        recipe = load_recipe("recipe.yaml", given[2], environ={})
        as_yaml(recipe.resolved(2)).encode()
        # A damaged path may point anywhere, and these two would walk it and write there.
        paths = (recipe.data.path, recipe.data.eval_path or "", str(recipe.output_dir))
        if not any(path.startswith(("/", "~")) or ".." in path for path in paths):
            find_sources(recipe.data)
            check_output(recipe)

    fuzz(make, read)
