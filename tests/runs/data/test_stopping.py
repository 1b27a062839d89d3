from types import SimpleNamespace

import pytest

from loco_hf.runs.data.stopping import add_stop_token
from tests.runs.data.test_chat import BARE, assistant, user


@pytest.mark.parametrize(
    ("stop", "max_length", "added"),
    [("<stop>", 99, "<stop>"), ("</s>", 99, None), ("<no-token>", 99, None), ("<stop>", 21, None)],
)
def test_only_an_unlisted_token_that_ends_whole_chats_is_added(stop, max_length, added, load, tokenizer):
    tokenizer.add_tokens(["<stop>", "<think>"])
    tokenizer.chat_template = BARE.replace("</s>", stop)
    data = load([{"messages": [user(), assistant("<think>Hello")]}], max_length=max_length)
    model = SimpleNamespace(generation_config=SimpleNamespace(eos_token_id=tokenizer.eos_token_id))
    assert add_stop_token(model, tokenizer, data, max_length) == added
    expected = tokenizer.convert_tokens_to_ids(["</s>", added] if added else "</s>")
    assert model.generation_config.eos_token_id == expected
