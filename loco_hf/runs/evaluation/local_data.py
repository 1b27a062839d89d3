"""The rows of a local task, which lm-eval gets by calling `load_splits`."""

import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from datasets import Dataset, DatasetDict

from loco_hf.errors import LoCoError
from loco_hf.runs.data.examples import Example, read_examples
from loco_hf.runs.data.rows import read_rows
from loco_hf.runs.data.tally import BadRow, Tally
from loco_hf.runs.recipe.schema import DataSpec


def load_splits(
    columns: list[str], data: str | None = None, fewshot_data: str | None = None, **metadata: Any
) -> DatasetDict:
    """Read a local task's rows from the file `data`, and its shots from `fewshot_data`.

    lm-eval calls this with the task's metadata, in which `columns` names the fields that the task needs.
    """
    if data is None:
        raise LoCoError("""This task reads a local file. Give lm_eval --metadata '{"data": "FILE"}'.""")
    test = _load(Path(data), columns, metadata.get("scorable"))
    return DatasetDict(
        test=test, train=_load(Path(fewshot_data), columns) if fewshot_data else test.select([])
    )


def _load(path: Path, columns: list[str], scorable: dict[str, str] | None = None) -> Dataset:
    """Read one file. `scorable` has the `pattern` and the `description` of the answers that can be matched."""
    rows = []
    for where, row in _task_rows(path, columns):
        rows.append(_clean(row, columns, where))
        if scorable and not re.fullmatch(scorable["pattern"], rows[-1]["answer"]):
            raise LoCoError(
                f"{where}: `answer` must {scorable['description']}, or it scores 0 whatever the model says."
            )
    if not rows:
        raise LoCoError(f"{path} has no rows.")
    return Dataset.from_list(rows)


def _task_rows(path: Path, columns: list[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each row with its place. Chats and other pairs become rows of `question` and `answer`."""
    tally = Tally()
    for row in read_rows(path):
        has_columns = set(columns) <= {str(name).strip().lower() for name in row.values}
        if has_columns or sorted(columns) != ["answer", "question"]:
            yield row
            continue
        try:
            examples = list(read_examples([row], DataSpec(str(path)), tally, _refuse))
        except BadRow:
            raise
        except LoCoError:  # Its advice is for training, so `_clean` names the missing column.
            yield row
            continue
        for example in examples:
            for pair in _questions(example) if example.messages else [row.values]:
                yield row.origin, pair
    for note in Tally(events=tally.events).notes():
        logging.getLogger(__name__).warning(note)


def _refuse(error: BadRow) -> None:
    raise error


def _questions(example: Example) -> Iterator[dict[str, Any]]:
    """Yield a row for each answer of a chat. Its question is the chat so far, in the form of the tasks' shots."""
    question, after_answer = "", False
    for index, message in enumerate(example.messages):
        if index in example.trained:
            yield {"question": question, "answer": message["content"]}
        is_answer = message["role"] == "assistant"
        separator = "\nAnswer: " if is_answer else "\n\nQuestion: " if after_answer else "\n\n"
        question, after_answer = (question + separator if index else "") + message["content"], is_answer


def _clean(row: dict[str, Any], columns: list[str], where: str) -> dict[str, Any]:
    by_name = {str(name).strip().lower(): value for name, value in row.items()}
    if len(by_name) < len(row):
        raise LoCoError(f"{where}: two columns differ only in case or spaces: {', '.join(row)}.")
    if missing := [name for name in columns if name not in by_name]:
        raise LoCoError(f"{where}: there is no column `{missing[0]}`, only {', '.join(map(str, row))}.")
    clean: dict[str, Any] = {name: _text(by_name[name], name, where) for name in columns if name != "choices"}
    if "choices" in columns:
        choices = clean["choices"] = _choices(by_name["choices"], where)
        if choices.count(clean["answer"]) != 1:
            raise LoCoError(f"{where}: `answer` must be the text of exactly one of `choices`.")
        clean["label"] = choices.index(clean["answer"])
    return clean


def _text(value: Any, column: str, where: str) -> str:
    if (
        isinstance(value, bool)
        or not isinstance(value, str | int | float)
        or value != value
        or not str(value).strip()
    ):
        raise LoCoError(f"{where}: `{column}` must be text or a number, and not empty.")
    return str(value).strip()


def _choices(value: Any, where: str) -> list[str]:
    try:
        choices = json.loads(value, parse_float=str) if isinstance(value, str) else value  # as in a CSV cell
    except (ValueError, RecursionError):
        choices = None
    if not isinstance(choices, list) or len(choices) < 2:
        raise LoCoError(f'{where}: `choices` must be a list of two or more, as in ["yes", "no"].')
    return [_text(choice, "choices", where) for choice in choices]
