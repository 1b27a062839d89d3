"""The marks by which a file says that an answer is bad, or is not to be trained on."""

from collections import defaultdict
from collections.abc import Iterable

from loco_hf.errors import LoCoError
from loco_hf.runs.data.fields import Fields, parsed
from loco_hf.runs.data.tally import BadRow

# False or 0 under one of these names keeps a message out of the loss.
_TRAIN_SWITCHES = (
    *("weight", "loss", "loss_weight", "loss_scale", "loss_mask", "step_loss_mask"),
    *("train", "training", "trainable"),
)
# True or 1 under one of these does the same.
_MASK_SWITCHES = ("mask", "masked")
# A rating may hold anything else too, such as the name of a topic.
_RATINGS = ("label", "kto_tag", "correct", "is_correct")
_BAD_WORDS = ("bad", "rejected", "undesirable", "incorrect", "wrong", "-1")
# A spreadsheet writes its booleans in its user's language.
_FALSE_WORDS = ("false", "no", "falsch", "faux", "falso", "onwaar")
_TRUE_WORDS = ("true", "yes", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")


class RowMarks:
    """Reads the marks of the rows of one data set.

    It remembers the digits that each rating has held. If they go above 1, a 0 may be a class and not a mark.
    """

    def __init__(self) -> None:
        self._digits: dict[str, set[str]] = defaultdict(set)

    def excluding(self, row: Fields, data_columns: Iterable[str]) -> str | None:
        """Return the column that marks the row's answer as bad or as not to be trained on, if one does."""
        row.taken.update(data_columns)
        for name in (*_TRAIN_SWITCHES, *_MASK_SWITCHES):
            if name not in row.taken and isinstance(marks := parsed(row.filled.get(name)), list):
                if len(set(map(_truth, marks))) > 1:
                    problem = f"`{name}` is a list, which does not say which messages it means"
                    raise BadRow(row.origin, problem, "Give each message a `weight` of 0 or 1.")
                row.filled[name] = marks[0] if marks else None
        for name in _RATINGS:
            value = str(row.filled.get(name))
            if name not in row.taken and len(value) == 1 and value.isdigit():
                digits = self._digits[name]
                digits.add(value)
                if "0" in digits and digits - {"0", "1"}:
                    raise LoCoError(
                        f"{row.origin}: `{name}` holds {', '.join(sorted(digits))}, so it is unclear whether 0 "
                        "marks a bad answer. If it does, write true and false. If not, rename the column."
                    )
        return _excluding_mark(row)


def is_trained(message: Fields) -> bool:
    """Return whether the marks of a message, or of a part of one, leave it in the loss.

    A weight between 0 and 1 is refused, since the loss has no weights.
    """
    for name in ("train_detail", "training_detail"):
        if name in message.filled:
            raise partly_trained(message.origin)
    for name in _TRAIN_SWITCHES:
        if name in message.filled and _truth(message.filled[name]) is None:
            raise BadRow(message.origin, f"`{name}` must be 0 or 1; got {str(message.filled[name])[:40]}")
    return _excluding_mark(message) is None


def _excluding_mark(fields: Fields) -> str | None:
    """Return the name of the field that keeps a row or a message out of the loss, if one does.

    A field that holds no yes or no is not a mark, and neither is one that was already read as data.
    """
    found = None
    for name in (*_TRAIN_SWITCHES, *_MASK_SWITCHES, *_RATINGS):
        if name not in fields.filled or name in fields.taken:
            continue
        value = fields.filled[name]
        truth = _rating(value) if name in _RATINGS else _truth(value)
        if truth is not None:
            fields.take(name)
            if truth == (name in _MASK_SWITCHES):
                found = found or name
    return found


def partly_trained(origin: str) -> BadRow:
    """Build the error for an answer of which only some text is marked to be trained on."""
    problem = "only a part of the answer is marked to be trained on"
    return BadRow(origin, problem, "Mark the whole message with `weight` 0 or 1.")


def _rating(value: object) -> bool | None:
    """Read whether an answer is rated as good. "Yes" and "no" are left alone, as they often name a class."""
    word = str(value).strip().lower()
    return False if word in _BAD_WORDS else None if word in ("yes", "no") else _truth(value)


def _truth(value: object) -> bool | None:
    """Read a yes or a no as JSON, Python, a spreadsheet or a person writes it."""
    word = str(value).strip().lower()
    try:
        return {0.0: False, 1.0: True}.get(float(word))
    except ValueError:
        return False if word in _FALSE_WORDS else True if word in _TRUE_WORDS else None
