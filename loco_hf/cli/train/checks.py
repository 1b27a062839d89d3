"""The checks of `loco train` that need Transformers, made once and before any worker starts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.recipe.recipe import Recipe
from loco_hf.runs.training.pauses import hide_library_bars, on_terminal, pause

if TYPE_CHECKING:
    from loco_hf.runs.data.loading import Data, Prepared


def check_with_libraries(recipe: Recipe, count: int, tell: Callable[[str], None]) -> Any:
    """Check the settings and the model, short of loading its weights, and return the tokenizer."""
    recipe.training_for(count)
    with pause("Loading Transformers, and checking the settings and the model", tell):
        from loco_hf.runs.training.arguments import check_arguments
        from loco_hf.runs.training.model import build_model, load_config, load_tokenizer

        if not on_terminal():
            hide_library_bars()
        check_arguments(recipe, count)
        tokenizer = load_tokenizer(recipe.model)
        config = load_config(recipe.model, tokenizer, recipe.data.max_length)
        build_model(recipe.model, recipe.lora, config, empty=True)
    return tokenizer


def read_data(recipe: Recipe, tokenizer: Any, tell: Callable[[str], None]) -> tuple["Prepared", "Data"]:
    """Tokenize the data into the cache, where the workers will find it, and open it."""
    from loco_hf.runs.data.loading import open_data, prepare

    sources = find_sources(recipe.data)
    if sources[0].on_hub:
        tell(f"Fetching {sources[0].name} from the Hub, unless it is cached...")
    prepared = prepare(sources, tokenizer, tell)
    return prepared, open_data(sources, prepared, tokenizer, seed=0)
