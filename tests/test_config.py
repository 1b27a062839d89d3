import dataclasses

import pytest

from loco_hf import LoCoCallback, LoCoConfig, LoCoPlugin


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("bits", 3),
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
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be .*; got"):
        LoCoConfig(**{name: value})


def test_it_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        LoCoConfig().bits = 8


def test_defaults_follow_the_other_settings():
    assert LoCoConfig().effective_beta == 0.2
    assert LoCoConfig(beta=0).effective_beta == 0
    assert LoCoConfig(bits=16, beta=0.5).effective_beta == 0
    assert LoCoConfig(scale=2**19).effective_error_scale == 2**21
    assert LoCoConfig(scale=2**19, error_scale=5.0).effective_error_scale == 5
    assert LoCoConfig().effective_error_scale is None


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
