"""lm-eval's model class for Transformers, with the loading done as `loco export` does it."""

from types import SimpleNamespace
from typing import Any

from lm_eval.models.huggingface import HFLM

from loco_hf.runs.export.adapter import apply_adapter, read_adapter
from loco_hf.runs.export.loading import load_pretrained
from loco_hf.runs.export.source import ModelSource

# In `generate()`, these settings of a model would win over the `max_length` that lm-eval passes.
_MODEL_LIMITS = (
    "max_new_tokens",
    "max_length",
    "min_new_tokens",
    "min_length",
    "max_time",
    "num_return_sequences",
)


class CheckedLM(HFLM):
    """An lm-eval model that loads every weight or fails, and that obeys the task's generation limits."""

    def __init__(self, source: ModelSource, **arguments: Any) -> None:
        super().__init__(**arguments)
        if settings := getattr(self.model, "generation_config", None):
            for name in _MODEL_LIMITS:
                setattr(settings, name, None)
        if source.adapter:
            # lm-eval's own `peft` argument would cut a padded vocabulary, and only warn of missing weights.
            if len(self.tokenizer) > self.model.get_input_embeddings().num_embeddings:
                self.model.resize_token_embeddings(len(self.tokenizer))
            self._model: Any = apply_adapter(self.model, source, *read_adapter(source))

    def _create_model(self, *args: Any, **kwargs: Any) -> None:
        model_class: Any = self.AUTO_MODEL_CLASS
        self.AUTO_MODEL_CLASS: Any = SimpleNamespace(
            from_pretrained=lambda name, **options: load_pretrained(model_class, name, **options)
        )
        try:
            super()._create_model(*args, **kwargs)
        finally:
            self.AUTO_MODEL_CLASS = model_class
