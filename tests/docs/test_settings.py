import ast
import dataclasses
import re

from loco_hf import LoCoConfig
from loco_hf.runs.recipe.schema import DataSpec
from loco_hf.status.figures import figures
from tests.workers import ROOT


def table(page, heading):
    """The second cell of each row of a section's table, by each name in its first."""
    section = (
        (ROOT / "docs" / page).read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    )
    rows = [line.split("|")[1:3] for line in section.splitlines() if line.startswith("| `")]
    return {name: second.strip() for first, second in rows for name in re.findall("`(.+?)`", first)}


def test_the_table_has_every_setting_and_its_default():
    defaults = {
        name: ast.literal_eval(text) for name, text in table("reference/settings.md", "Settings").items()
    }
    assert defaults == dataclasses.asdict(LoCoConfig())


def test_the_table_has_every_logged_figure():
    assert set(table("reference/settings.md", "Logs")) >= {*figures(), "loco/gradient_error"}


def test_the_table_has_every_key_of_data():
    assert {"path", *table("reference/data.md", "Keys")} == {
        field.name for field in dataclasses.fields(DataSpec)
    }
