"""The check that a model's generation ends at the stop token that it is trained to write.

A base model may have a chat template whose stop token its generation settings do not list, as Qwen's do.
"""

import itertools
from typing import Any

from loco_hf.runs.data.loading import Data, Sequences
from loco_hf.runs.data.tokens import IGNORED

_MOST_SEQUENCES = 64


def add_stop_token(model: Any, tokenizer: Any, data: Data, max_length: int) -> str | None:
    """Make generation end at the token that ends the chats of `data`, and return it if it was not listed yet.

    Nothing changes if some of the first chats end in a listed token. The others then end in tool calls, say.
    """
    settings = getattr(model, "generation_config", None)
    if settings is None or not data.tally.chats or not isinstance(data.train, Sequences):
        return None
    listed = settings.eos_token_id if isinstance(settings.eos_token_id, list) else [settings.eos_token_id]
    listed = [token for token in dict.fromkeys([*listed, tokenizer.eos_token_id]) if token is not None]
    first = (data.train[index]["labels"] for index in range(len(data.train)))
    whole = (labels for labels in itertools.islice(first, _MOST_SEQUENCES) if len(labels) < max_length)
    ends = {next(label for label in reversed(labels) if label != IGNORED) for labels in whole}
    # A token of ordinary text, such as the ">" of a tag, would end answers half way.
    if len(ends) != 1 or ends & set(listed) or not ends <= set(tokenizer.get_added_vocab().values()):
        return None
    settings.eos_token_id = [*listed, *ends]
    return tokenizer.convert_ids_to_tokens(ends.pop())
