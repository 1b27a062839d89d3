"""The rows of a local task. The task files in evaluation/tasks name `load_splits`."""

import json
import re
from pathlib import Path
from typing import Any

from datasets import Dataset, DatasetDict

from loco_hf.errors import LoCoError
from loco_hf.runs.data.rows import read_rows


def load_splits(
    columns: list[str], data: str | None = None, fewshot_data: str | None = None, **metadata: Any
) -> DatasetDict:
    """lm-eval calls this with the task's metadata."""
    if data is None:
        raise LoCoError("""This task reads a local file. Give lm_eval --metadata '{"data": "FILE"}'.""")
    test = _load(Path(data), columns, metadata.get("scorable"))
    return DatasetDict(
        test=test, train=_load(Path(fewshot_data), columns) if fewshot_data else test.select([])
    )


def _load(path: Path, columns: list[str], scorable: dict[str, str] | None = None) -> Dataset:
    """`scorable` has the `pattern` and the `description` of the answers that a model could match."""
    rows = []
    for where, row in read_rows(path):
        rows.append(_clean(row, columns, where))
        if scorable and not re.fullmatch(scorable["pattern"], rows[-1]["answer"]):
            raise LoCoError(
                f"{where}: `answer` must {scorable['description']}, or it scores 0 whatever the model says."
            )
    if not rows:
        raise LoCoError(f"{path} has no rows.")
    return Dataset.from_list(rows)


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
