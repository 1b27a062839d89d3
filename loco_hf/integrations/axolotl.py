"""LoCo for axolotl. List `loco_hf.integrations.axolotl.LoCoPlugin` under `plugins:`, and set it under `loco:`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from axolotl.integrations.base import BasePlugin
from pydantic import BaseModel, field_validator

from loco_hf.callback import LoCoCallback
from loco_hf.config import LoCoConfig


class LoCoArgs(BaseModel):
    """What axolotl adds to the keys of its YAML."""

    loco: dict[str, Any] | None = None

    @field_validator("loco")
    @classmethod
    def _check_loco(cls, section: dict[str, Any] | None) -> dict[str, Any] | None:
        _config_from(section)
        return section


class LoCoPlugin(BasePlugin):
    def get_input_args(self) -> str:
        return f"{__name__}.{LoCoArgs.__name__}"

    def add_callbacks_post_trainer(self, cfg: Mapping[str, Any], trainer: Any) -> list[LoCoCallback]:
        return [LoCoCallback(_config_from(cfg.get("loco")))]


def _config_from(section: Mapping[str, Any] | None) -> LoCoConfig:
    """The section's settings, and those of `LOCO_*` where it is silent."""
    return LoCoConfig.from_dict({**dataclasses.asdict(LoCoConfig.from_env()), **(section or {})})
