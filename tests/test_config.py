import dataclasses

import pytest

from loco_hf import LoCoCallback, LoCoConfig, LoCoPlugin


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("bits", 5),
        ("column_scales", 1),
        ("bits", True),
        ("bits", 4.0),
        ("bits", "4"),
        ("block_size", 0),
        ("block_size", 64.0),
        ("block_size", 1 << 20),
        ("scale", 0),
        ("scale", float("inf")),
        ("error_scale", -1.0),
        ("beta", 1.5),
        ("beta", float("nan")),
        ("error_bits", 16),
        ("reset_interval", 0),
        ("clip_value", 0),
        ("weight_bits", 2),
        ("topology", "ring"),
        ("backend", "cuda"),
        ("save_state", "false"),
        ("local_steps", 0),
        ("local_steps", True),
        ("outer_step", "adam"),
        ("outer_lr", 0),
        ("outer_momentum", 1),
        ("sync_start", -1),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be .*; got"):
        LoCoConfig(**{name: value})


def test_it_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        LoCoConfig().bits = 8


def test_defaults_follow_the_other_settings():
    assert LoCoConfig().effective_beta == 0.5
    assert LoCoConfig(beta=0).effective_beta == 0
    assert LoCoConfig(bits=16, beta=0.5).effective_beta == 0
    assert LoCoConfig(scale=2**19).effective_error_scale == 2**21
    assert LoCoConfig(scale=2**19, error_scale=5.0).effective_error_scale == 5
    assert LoCoConfig().effective_error_scale is None


@pytest.mark.parametrize(
    "settings", [{"bits": 1}, {"bits": 8}, {"bits": 16}, {"scale": 4}, {"block_size": 8}, {"block_size": 512}]
)
def test_column_scales_are_off_where_they_cannot_work_and_refused_if_asked_for(settings):
    assert not LoCoConfig(**settings).effective_column_scales
    with pytest.raises(ValueError, match="`column_scales` must be None or False, unless `bits` is 2 to 4"):
        LoCoConfig(column_scales=True, **settings)


def test_gradients_have_column_scales_by_default_and_pseudo_gradients_on_request():
    assert all(LoCoConfig(bits=bits).effective_column_scales for bits in (2, 3, 4))
    assert not LoCoConfig(local_steps=4).effective_column_scales
    assert LoCoConfig(local_steps=4, sync_start=8).effective_column_scales
    assert LoCoConfig(local_steps=4, column_scales=True).effective_column_scales
    assert LoCoConfig.from_env({"LOCO_COLUMN_SCALES": "off"}).to_dict()["column_scales"] is False
    assert "column_scales" not in LoCoConfig().to_dict()


def test_variables_are_read_only_without_a_config(monkeypatch):
    variables = {
        "BITS": "8",
        "BETA": "5e-1",
        "RESET_INTERVAL": "None",
        "SAVE_STATE": "0",
        "TOPOLOGY": " Flat ",
    }
    for name, text in {**variables, "SCALE": ""}.items():
        monkeypatch.setenv(f"LOCO_{name}", text)
    expected = LoCoConfig(bits=8, beta=0.5, reset_interval=None, save_state=False, topology="flat")
    assert LoCoPlugin().config == LoCoCallback().plugin.config == expected
    assert LoCoPlugin(LoCoConfig()).config == LoCoConfig()


def test_a_bad_variable_is_named():
    with pytest.raises(ValueError, match=r"LOCO_BITS=four: .*`bits` must be"):
        LoCoConfig.from_env({"LOCO_BITS": "four"})


def test_an_unknown_setting_names_the_nearest():
    with pytest.raises(ValueError, match="Did you mean `block_size`"):
        LoCoConfig.from_dict({"blocksize": 32})


def test_something_else_than_a_config_is_refused():
    with pytest.raises(TypeError, match="Expected a LoCoConfig"):
        LoCoCallback({"bits": 4})


def test_local_steps_and_their_options_come_from_variables():
    variables = {
        "LOCO_LOCAL_STEPS": "16",
        "LOCO_OUTER_STEP": "Nesterov",
        "LOCO_OUTER_LR": "0.5",
        "LOCO_SYNC_START": "8",
    }
    config = LoCoConfig.from_env(variables)
    assert config == LoCoConfig(local_steps=16, outer_step="nesterov", outer_lr=0.5, sync_start=8)
    assert config.effective_outer == (0.5, 0.9) and LoCoConfig.from_dict(config.to_dict()) == config
    assert "local_steps" not in LoCoConfig().to_dict()


def test_what_would_do_nothing_with_or_without_local_steps_is_refused():
    with pytest.raises(ValueError, match="`sync_start` does nothing without `local_steps`"):
        LoCoConfig.from_env({"LOCO_SYNC_START": "8"})
    for name in ("weight_bits", "scale", "error_scale", "clip_value"):
        with pytest.raises(ValueError, match=f"`{name}` must be unset with `local_steps`"):
            LoCoConfig(local_steps=16, **{name: 4})
