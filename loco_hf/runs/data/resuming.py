"""The check that a resumed run is given the same tokens as the run that it continues.

The Trainer resumes by skipping a number of batches. If the sequences have changed, some are repeated and others
missed, and rows that were trained on may now be held out.
"""

import json
from pathlib import Path

from loco_hf.runs.data.columns import plain_name
from loco_hf.runs.data.tally import Tally

DIGEST_NAME = "data_digest.json"
FORMAT_VERSION = 1

_ALPACA_COLUMNS = {"instruction", "input", "output", "system", "history"}
_EFFECT = "Some rows may be repeated or missed, and the held-out loss may not compare with the earlier one."


def write_digest(folder: Path, tally: Tally) -> None:
    """Store the hash of the training data's tokens in a run's folder."""
    content = {"format_version": FORMAT_VERSION, "sha256": tally.digest}
    (folder / DIGEST_NAME).write_text(json.dumps(content) + "\n", encoding="utf-8")


def changed_data_warning(folder: Path, tally: Tally) -> str | None:
    """Return a warning if the run in `folder` was, or may have been, trained on other tokens.

    A stream has no hash, and is not checked.
    """
    try:
        stored = json.loads((folder / DIGEST_NAME).read_bytes())["sha256"]
    except (OSError, ValueError, TypeError, KeyError):
        if not _rules_have_changed(tally):
            return None
        return (
            "Warning: that run kept no hash of its tokens. If an earlier loco-hf started it, they may differ now, "
            f"since chats and the extra columns of pairs are read more fully. {_EFFECT}"
        )
    if not stored or not tally.digest or stored == tally.digest:
        return None
    return f"Warning: that run had other tokens; the data, the tokenizer or the chat template has changed. {_EFFECT}"


def _rules_have_changed(tally: Tally) -> bool:
    """Return whether the data is of a kind that releases without a hash may have tokenized differently."""
    used = {plain_name(name) for name in tally.used}
    return tally.chats or (len(used) > 2 and not ("instruction" in used and used <= _ALPACA_COLUMNS))
