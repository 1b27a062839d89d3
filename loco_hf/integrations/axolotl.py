"""LoCo for axolotl. List `loco_hf.integrations.axolotl.LoCoPlugin` under `plugins:`, and set it under `loco:`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from axolotl.integrations.base import BasePlugin
from pydantic import BaseModel, field_validator

from loco_hf.callback import LoCoCallback
from loco_hf.config import LoCoConfig


class LoCoArgs(BaseModel):
    """The `loco:` section that this plugin adds to axolotl's YAML, checked when the file is read."""

    loco: dict[str, Any] | None = None

    @field_validator("loco")
    @classmethod
    def _check_loco(cls, section: dict[str, Any] | None) -> dict[str, Any] | None:
        _config_from(section)
        return section


class LoCoPlugin(BasePlugin):
    """The axolotl plugin, which adds a `LoCoCallback` to the Trainer that axolotl builds."""

    def get_input_args(self) -> str:
        """Return the import path of the model for this plugin's YAML keys."""
        return f"{__name__}.{LoCoArgs.__name__}"

    def add_callbacks_post_trainer(self, cfg: Mapping[str, Any], trainer: Any) -> list[LoCoCallback]:
        """Return the callback, with the settings of the `loco:` section."""
        return [LoCoCallback(_config_from(cfg.get("loco")))]


def _config_from(section: Mapping[str, Any] | None) -> LoCoConfig:
    """Build the config from the section, with the `LOCO_*` variables for the settings that it lacks."""
    return LoCoConfig.from_dict({**dataclasses.asdict(LoCoConfig.from_env()), **(section or {})})
