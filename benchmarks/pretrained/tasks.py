"""Short fine-tunes of pretrained models from the Hub. Each ends while its loss still falls fast.

That is where rounding shows: a run that has converged hides how much slower it got there.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
import transformers as hf
from peft import LoraConfig, get_peft_model
from torch import nn

from benchmarks.pretrained import data

IGNORED = -100


@dataclass(frozen=True)
class Task:
    """A model, its data, and how to train it on two ranks."""

    model_id: str
    prepare: Callable
    """Takes `model_id`, and returns a function that loads the model, and the model's inputs for all rows."""
    held_out_rows: int
    batch_size: int
    """Rows for each rank and step."""
    learning_rate: float
    steps: int
    seeds: int = 4
    local_steps: int = 4
    """The length of a round, in the runs with local steps."""
    confirms_only: bool = False
    """Whether the task is kept out of all tuning, so that it can confirm settings chosen on the others."""

    @functools.cached_property
    def _prepared(self):
        return self.prepare(self.model_id)

    def model(self, seed):
        """Load the model without dropout. The seed decides the weights of a new head or adapter."""
        load, _ = self._prepared
        torch.manual_seed(seed)
        return load().eval()

    def batches(self, seed, rank):
        """Yield one rank's inputs for each step."""
        _, inputs = self._prepared
        generator = torch.Generator().manual_seed(1000 * seed + rank)
        for _ in range(self.steps):
            rows = torch.randint(
                self.held_out_rows, len(inputs["labels"]), (self.batch_size,), generator=generator
            )
            yield {key: values[rows] for key, values in inputs.items()}

    def held_out(self):
        """Return the inputs of the rows that no batch has."""
        return {key: values[: self.held_out_rows] for key, values in self._prepared[1].items()}


def renumber_tokens(inputs, keys):
    """Number the tokens in `inputs[key]` from 0, in place, and return the old number of each.

    With `keep_tokens`, that shrinks a vocabulary whose matrix would take most of the time on a CPU.
    """
    tokens = torch.cat([inputs[key].flatten() for key in keys]).unique()
    tokens = tokens[tokens != IGNORED]
    for key in keys:
        inputs[key] = torch.searchsorted(tokens, inputs[key]).masked_fill(inputs[key] == IGNORED, IGNORED)
    return tokens


def keep_tokens(model, tokens):
    """Cut the model's embeddings and its output layer down to the rows of `tokens`. Tied ones stay tied."""
    layers = filter(None, (model.get_input_embeddings(), model.get_output_embeddings()))
    kept = {each.weight: nn.Parameter(each.weight[tokens].detach()) for each in layers}
    for module in model.modules():
        if getattr(module, "weight", None) in kept:
            module.weight, module.padding_idx = kept[module.weight], None
    model.config.vocab_size, model.config.use_cache = len(tokens), False
    return model


def tokenize(tokenizer, texts, length):
    """Return the padded or cut tokens of `texts` with their attention mask."""
    encoded = tokenizer(texts, padding=True, truncation=True, max_length=length, return_tensors="pt")
    return encoded.input_ids, encoded.attention_mask


def tell_reversed_phrases(model_id):
    """Classify a phrase by whether its words are in reverse order."""
    phrases = [data.backwards(each) if row % 2 else each for row, each in enumerate(data.phrases(8))]
    ids, mask = tokenize(hf.AutoTokenizer.from_pretrained(model_id), phrases, 12)
    inputs = {"input_ids": ids, "attention_mask": mask, "labels": torch.arange(len(ids)) % 2}
    tokens = renumber_tokens(inputs, ["input_ids"])
    return lambda: keep_tokens(
        hf.AutoModelForSequenceClassification.from_pretrained(model_id), tokens
    ), inputs


def continue_the_manual(model_id):
    """Predict the next token of Python's manual."""
    ids, _ = tokenize(
        hf.AutoTokenizer.from_pretrained(model_id, pad_token="<|endoftext|>"), data.paragraphs(), 32
    )
    inputs = {"input_ids": ids, "labels": ids}
    tokens = renumber_tokens(inputs, list(inputs))
    return lambda: keep_tokens(hf.AutoModelForCausalLM.from_pretrained(model_id), tokens), inputs


def reverse_phrases(model_id, lora=False):
    """Answer a phrase with its words in reverse order. With `lora`, only adapters on all linear layers train."""
    tokenizer = hf.AutoTokenizer.from_pretrained(model_id)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    phrases = [" " + each.lower() for each in data.phrases(5)]
    ids, mask = tokenize(tokenizer, [f"{each} = {data.backwards(each)}" for each in phrases], 12)
    is_equals = ids == tokenizer(" =").input_ids[0]
    in_answer = (is_equals.cumsum(dim=1) > 0) & ~is_equals & (mask == 1)
    inputs = {"input_ids": ids, "labels": ids.where(in_answer, IGNORED)}
    tokens = renumber_tokens(inputs, list(inputs))

    def load():
        model = keep_tokens(hf.AutoModelForCausalLM.from_pretrained(model_id, dtype=torch.float32), tokens)
        return (
            get_peft_model(model, LoraConfig(r=16, lora_alpha=32, target_modules="all-linear"))
            if lora
            else model
        )

    return load, inputs


def read_digits(model_id):
    """Classify handwritten digits."""
    images, labels = data.digits(32)
    options = {"num_labels": 10, "ignore_mismatched_sizes": True}
    load = functools.partial(hf.AutoModelForImageClassification.from_pretrained, model_id, **options)
    return load, {"pixel_values": images, "labels": labels}


def translate_to_reversed(model_id):
    """Translate a phrase into its words in reverse order."""
    tokenizer, phrases = (
        hf.AutoTokenizer.from_pretrained(model_id),
        [each.lower() for each in data.phrases(4)],
    )
    ids, mask = tokenize(tokenizer, phrases, 7)
    targets, in_target = tokenize(tokenizer, list(map(data.backwards, phrases)), 7)
    inputs = {"input_ids": ids, "attention_mask": mask, "labels": targets.where(in_target == 1, IGNORED)}
    # Padding is token 0 before and after, and is also what the decoder starts with.
    tokens = renumber_tokens(inputs, ["input_ids", "labels"])
    return lambda: keep_tokens(hf.AutoModelForSeq2SeqLM.from_pretrained(model_id), tokens), inputs


def transcribe_in_capitals(model_id, seconds=1.6, frames_a_second=100):
    """Transcribe short recordings in capitals, which Whisper does not write by itself."""
    processor = hf.AutoProcessor.from_pretrained(model_id, language="en", task="transcribe")
    sounds, texts = zip(*data.spoken_prompts(seconds), strict=True)
    features = processor.feature_extractor(
        list(sounds),
        sampling_rate=data.SAMPLING_RATE,
        max_length=int(seconds * data.SAMPLING_RATE),
        return_tensors="pt",
    ).input_features
    ids, mask = tokenize(processor.tokenizer, list(texts), 14)
    inputs = {
        "input_features": features,
        "decoder_input_ids": ids[:, :-1],
        "labels": ids.where(mask == 1, IGNORED)[:, 1:],
    }
    tokens = renumber_tokens(inputs, ["decoder_input_ids", "labels"])

    def load():
        model = keep_tokens(hf.WhisperForConditionalGeneration.from_pretrained(model_id), tokens)
        # Whisper would otherwise take only 30 seconds of sound at a time.
        positions = model.config.max_source_positions = int(seconds * frames_a_second) // 2
        encoder = model.model.encoder
        encoder.embed_positions = nn.Embedding.from_pretrained(
            encoder.embed_positions.weight[:positions].detach()
        )
        return model

    return load, inputs


TASKS = {
    "encoder": Task(
        "sentence-transformers/all-MiniLM-L6-v2",
        tell_reversed_phrases,
        192,
        8,
        1e-4,
        32,
        seeds=12,
        local_steps=8,
    ),
    "causal-lm": Task("distilbert/distilgpt2", continue_the_manual, 32, 2, 2e-4, 16),
    "lora": Task(
        "HuggingFaceTB/SmolLM2-135M-Instruct", functools.partial(reverse_phrases, lora=True), 64, 2, 3e-4, 16
    ),
    "vision": Task("microsoft/resnet-18", read_digits, 256, 8, 1e-4, 24, seeds=16),
    # Its learning rate is high for its small weights, so that noise sets its loss.
    "high-rate": Task("EleutherAI/pythia-14m", reverse_phrases, 256, 8, 3e-4, 32, seeds=400),
    "encoder-decoder": Task(
        "google-t5/t5-small", translate_to_reversed, 128, 8, 5e-4, 24, seeds=36, confirms_only=True
    ),
    "speech": Task(
        "openai/whisper-tiny", transcribe_in_capitals, 48, 2, 5e-5, 16, seeds=12, confirms_only=True
    ),
}
