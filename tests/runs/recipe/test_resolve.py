import subprocess
import sys

import pytest
import yaml

from loco_hf import LoCoConfig
from loco_hf.cli import main
from loco_hf.errors import LoCoError
from loco_hf.runs.files.shipped import recipe_names, shipped_dir
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.recipe.schema import DataSpec, top_level_kinds
from loco_hf.runs.training.output import as_yaml

CLEAN = """\
model_name_or_path: org/model
data:
  path: org/data
loco:
  bits: 2
learning_rate: 0.00002
max_steps: 2000
save_strategy: "no"
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides, **options):
        path = tmp_path / "mine.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_recipe(str(path), overrides, **options)

    return load


@pytest.mark.parametrize("name", recipe_names())
def test_every_shipped_recipe_loads_and_its_resolved_form_is_a_recipe(name, load):
    recipe = load_recipe(name)
    resolved = recipe.resolved(4)
    assert resolved["bf16"] and resolved["fsdp"] == (recipe.lora is None and "local-steps" not in name)
    batch = resolved["per_device_train_batch_size"] * resolved["gradient_accumulation_steps"] * 4
    assert batch == recipe.global_batch_size
    assert load(as_yaml(resolved)).resolved(4) == resolved
    papers = yaml.safe_load((shipped_dir("evaluation") / "paper.yaml").read_text())["runs"]
    assert recipe.paper is None or recipe.paper in papers


def test_the_ablations_are_the_papers():
    settings = [load_recipe(f"mixtral-8x7b/ablation-loco{n}").loco for n in range(1, 7)]
    assert settings == [
        LoCoConfig(beta=0),
        LoCoConfig(beta=1, reset_interval=None),
        LoCoConfig(reset_interval=None),
        LoCoConfig(error_bits=32),
        LoCoConfig(),
        LoCoConfig(reset_interval=128),
    ]
    data = load_recipe("mixtral-8x7b/ablation-loco1").data
    assert (data.split, data.eval_split, data.max_length) == ("train", None, 2048)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("0.00002", "2e-5").replace("2000", "2e3").replace('"no"', "no"),
        CLEAN.replace("learning_rate", "Learning-Rate").replace("bits", "Bits"),
        CLEAN.replace("loco:\n  bits", "loco.bits").replace("data:\n  path", "data"),
        CLEAN.replace("  ", "\xa0\xa0"),
        f"---\n{CLEAN}...\n",
    ],
    ids=["bom", "utf16", "utf16-unmarked", "crlf-blank", "2e-5", "case", "dotted", "nbsp", "markers"],
)
def test_a_recipe_as_people_save_it_is_the_clean_one(content, load):
    recipe = load(content)
    assert recipe == load(CLEAN)
    assert (recipe.training["learning_rate"], recipe.training["save_strategy"]) == (2e-5, "no")


BOMB = "a: &a [x, x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{name}: &{name} [{', '.join([f'*{before}'] * 10)}]\n"
    for before, name in zip("abcde", "bcdef", strict=True)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "learnig_rate: 1", "line 9: unknown key `learnig_rate`. Did you mean `learning_rate`"),
        (CLEAN + "max_length: 5", "Did you mean `data.max_length`"),
        (CLEAN.replace("bits", "bist"), "line 5: unknown key `loco.bist`. Did you mean `loco.bits`"),
        (CLEAN.replace("bits: 2", "bits: 5"), "line 5: .*`bits` must be one of"),
        (CLEAN + "max_steps: 3", "line 9: `max_steps` is set twice"),
        (CLEAN + "loco.bits: 4", "`loco.bits` is set twice"),
        (CLEAN.replace("0.00002", "0,00002"), "line 6: `learning_rate` must be a number"),
        (CLEAN.replace("0.00002", ".nan"), "`learning_rate` must be a number"),
        (CLEAN.replace("0.00002", "-1"), "`learning_rate` must be 0 or more"),
        (CLEAN.replace("2000", "2.000"), "`max_steps` must be a whole number; got '2.000'"),
        (CLEAN.replace("2000", "[1]"), "`max_steps` must be a whole number; got a list"),
        (CLEAN.replace("  path", "\tpath"), "line 3: .*not tabs"),
        ((CLEAN + "run_name: café").encode("cp1252"), "line 9: this is not utf-8"),
        (CLEAN + "run_name: !!python/name:os.system", "tags"),
        (CLEAN + "trust_remote_code: true", "a recipe cannot allow code"),
        (CLEAN + "format_version: 2", "format version 2"),
        (CLEAN + "extends: mine.yaml", "`extends` loops"),
        (CLEAN + "lora:", "`lora` is empty"),
        (CLEAN + "parallelism_config: {tp_size: 2}", "got `tp_size: 2`"),
        (CLEAN + "fsdp_config: {version: 1, state_dict_type: sharded_state_dict}", "without its optimizer"),
        ("", "must hold `key: value` lines"),
        ("model_name_or_path: m", "needs `data.path`"),
        ("#" * 70_000, "limit of 65,536 bytes"),
        ("a: " + "[" * 20_000, "limit of 8 levels"),
        (BOMB, "limit of 5,000"),
        (f"a: &a {'x' * 40_000}\nb: [*a, *a]", "line 2: .*limit of 65,536 bytes"),
        (f"a: &a {{? {'x' * 40_000} : 1}}\nb: [*a, *a]", "line 2: .*limit of 65,536 bytes"),
        (CLEAN + "torch_dtype: bfloat16", "Did you mean `bf16`"),
        (CLEAN + "colour: red", r"unknown key `colour`\.$"),
        (CLEAN + "global_batch_size: 1e18", "not tokens"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else None,
)
def test_a_bad_recipe_is_refused_with_its_cause(content, message, load):
    with pytest.raises(LoCoError, match=message):
        load(content)


def test_overrides_in_every_spelling():
    options = ["--max-steps", "5", "--loco.bits=2", "--lora.target_modules", "q_proj,v_proj", "--tf32"]
    options += ["--lr_scheduler_kwargs", "{num_cycles: 2}", "--seed", "1", "--seed", "2", "--run_name", "007"]
    recipe = load_recipe("quickstart", options)
    expected = {
        "max_steps": 5,
        "tf32": True,
        "lr_scheduler_kwargs": {"num_cycles": 2},
        "seed": 2,
        "run_name": "007",
    }
    assert {key: recipe.training[key] for key in expected} == expected
    assert (recipe.loco.bits, recipe.lora.target_modules) == (2, ["q_proj", "v_proj"])
    assert load_recipe("llama2-7b/alpaca", ["--report_to=[]", "--lora={}"]).training["report_to"] == []
    with pytest.raises(LoCoError, match="--output_dir needs a value"):
        load_recipe("quickstart", ["--output_dir", "--max_steps", "5"])
    with pytest.raises(LoCoError, match="Did you mean `quickstart`"):
        load_recipe("quikstart")


def test_the_environment_outranks_the_recipe_and_the_command_line_outranks_it(load):
    environ = {"LOCO_BITS": "8", "LOCO_WEIGHT_BITS": "4", "LOCO_BETA": ""}
    assert load(CLEAN, environ=environ).loco == LoCoConfig(bits=8, weight_bits=4)
    assert load(CLEAN, "--loco.bits=1", environ=environ).loco.bits == 1
    assert load(CLEAN, environ=environ, baseline=True).loco == LoCoConfig(bits=16)
    assert load(CLEAN.replace("loco:\n  bits: 2", "loco: false"), environ=environ).loco is None
    with pytest.raises(LoCoError, match="LOCO_BITS: "):
        load(CLEAN, environ={"LOCO_BITS": "5"})


def test_the_baseline_differs_only_in_its_bits_and_folder():
    run, baseline = (load_recipe("llama2-0.8b/scratch-zeropp", baseline=b).resolved(8) for b in (False, True))
    assert {key for key in run if run[key] != baseline[key]} == {"loco", "output_dir"}
    assert baseline["output_dir"] == "outputs/llama2-0.8b/scratch-zeropp-baseline"


def test_a_setting_drops_the_inherited_ones_that_would_defeat_it():
    def changed(*options):
        return load_recipe("llama2-7b/redpajama", options)

    assert "max_steps" not in changed("--num_train_epochs=1").training
    assert changed("--data=mine.txt").data.revision is None
    assert changed("--gradient_accumulation_steps=3").training_for(8)["gradient_accumulation_steps"] == 3
    assert "bf16" not in changed("--fp16").training
    assert changed("--fp16=false").training["bf16"]
    assert not changed("--bf16=false").training["bf16"]
    assert load_recipe("quickstart", ["--model=org/m"]).model.tokenizer_name_or_path is None


def test_new_data_inherits_nothing_that_describes_the_old_data(load):
    described = (
        "name: a, revision: b, split: c, eval_split: d, text_column: e, prompt_template: 'Q: {prompt}'"
    )
    own, pathless = (f"model: org/m\ndata: {{{path}{described}}}" for path in ("path: org/d, ", ""))
    new = load(own, "--data=pairs.csv")
    assert new.data == DataSpec("pairs.csv") and "'Q: {prompt}', belongs to its own data" in new.notes[0]
    assert load(own, "--data=org/d").data == load(own).data == load(pathless, "--data=org/d").data
    extended = load("extends: smollm2/gsm8k\ndata: pairs.csv")
    assert extended.data.prompt_template is None and "Question:" in extended.notes[0]
    kept = load(own, "--data=pairs.csv", "--data.prompt_template=Ask: {prompt}")
    assert kept.data.prompt_template == "Ask: {prompt}" and not kept.notes


@pytest.mark.parametrize(
    ("content", "options", "template"),
    [
        (CLEAN, [], "{prompt}"),
        (CLEAN, ["--data=org/data"], "{prompt}"),
        ("extends: llama2-7b/alpaca\ndata: pairs.csv", [], "{prompt}"),
        (CLEAN, ["--data=pairs.csv"], None),
        (CLEAN + "data.prompt_template: null", [], None),
        (CLEAN + "data.prompt_template: null", ["--data=pairs.csv"], None),
    ],
)
def test_a_recipes_own_pairs_stay_out_of_the_chat_template_unless_it_asks(content, options, template, load):
    recipe = load(content, *options)
    assert recipe.data.prompt_template == template and not recipe.notes
    assert load(as_yaml(recipe.resolved(2))).data == recipe.data


def test_a_variant_finds_files_beside_itself_and_is_not_the_papers_run(load, tmp_path):
    (tmp_path / "rows.csv").touch()
    recipe = load("extends: llama2-7b/alpaca\ndata: rows.csv")
    assert (recipe.data.path, recipe.paper, recipe.name) == (str(tmp_path / "rows.csv"), None, "mine")
    assert recipe.training["max_grad_norm"] == 2


@pytest.mark.parametrize(("world", "size", "steps"), [(1, 4, 16), (8, 4, 2), (32, 2, 1)])
def test_accumulation_follows_from_the_world_size(world, size, steps):
    split = load_recipe("llama2-7b/alpaca").training_for(world)
    assert (split["per_device_train_batch_size"], split["gradient_accumulation_steps"]) == (size, steps)


def test_a_batch_that_cannot_be_split_names_one_that_can():
    with pytest.raises(LoCoError, match="--global_batch_size 66"):
        load_recipe("llama2-7b/alpaca").training_for(3)


def test_which_accelerate_config_counts(tmp_path):
    own = load_recipe("llama2-7b/alpaca")
    assert own.training["fsdp_config"]["reshard_after_forward"] is False
    assert own.machines.num_processes is None

    for option in ("--config", "--config_file"):
        given = load_recipe("llama2-7b/alpaca", [option, "recipes/accelerate/loco_fsdp.yaml"])
        assert given.training["fsdp_config"]["reshard_after_forward"] is True
        assert given.machines.num_processes == 2

    plain_launch = {"ACCELERATE_MIXED_PRECISION": "no"}
    assert load_recipe("llama2-7b/alpaca", environ=plain_launch).training == own.training
    fsdp1_launch = {
        "ACCELERATE_USE_FSDP": "true",
        "FSDP_VERSION": "1",
        "FSDP_SHARDING_STRATEGY": "SHARD_GRAD_OP",
        "FSDP_RESHARD_AFTER_FORWARD": "true",
    }
    config = load_recipe("llama2-7b/alpaca-lora", environ=fsdp1_launch).training["fsdp_config"]
    assert (config["version"], config["reshard_after_forward"]) == (1, "shard_grad_op")

    assert not load_recipe("llama2-7b/alpaca", ["--deepspeed=zero.json"]).training["fsdp"]
    (tmp_path / "zero.yaml").write_text("distributed_type: MEGATRON_LM")
    with pytest.raises(LoCoError, match="accelerate launch --config_file"):
        load_recipe("quickstart", ["--config", str(tmp_path / "zero.yaml")])


def test_nothing_in_an_accelerate_config_is_ignored(tmp_path):
    def training(content):
        (tmp_path / "a.yaml").write_text(content)
        return load_recipe("quickstart", ["--config", str(tmp_path / "a.yaml")]).training

    assert training("fsdp_config: {fsdp_version: 2, fsdp_offload_params: true}")["fsdp_config"]["cpu_offload"]
    assert not training("distributed_type: MULTI_GPU\nfsdp_config: {}")["fsdp"]
    assert training("distributed_type:\nmixed_precision:\nfsdp_config: {fsdp_version: 2}")["fsdp"]
    assert training("use_cpu: yes")["use_cpu"]
    with pytest.raises(LoCoError, match="`fsdp_config` must be a section"):
        training("distributed_type: FSDP\nfsdp_config: fsdp.json")


def test_a_ddp_config_with_an_fsdp_section_runs_as_ddp_and_says_so(tmp_path, capsys, monkeypatch):
    config = tmp_path / "a.yaml"
    config.write_text("distributed_type: MULTI_GPU\nmixed_precision: bf16\nfsdp_config: {fsdp_version: 2}")
    training = load_recipe("quickstart", ["--config", str(config)]).training
    assert not training["fsdp"] and not {"fsdp_config", "notes"} & set(training)
    monkeypatch.chdir(tmp_path)
    assert main(["train", "quickstart", "--config", str(config), "--dry-run"]) == 0
    assert (
        capsys.readouterr().err.count("`distributed_type: MULTI_GPU`, so its `fsdp_config` is not used") == 1
    )


def test_the_keys_read_from_source_are_those_of_training_arguments():
    import dataclasses

    from transformers import TrainingArguments

    assert {field.name for field in dataclasses.fields(TrainingArguments) if field.init} <= set(
        top_level_kinds()
    )


def test_a_recipe_error_is_found_without_importing_torch():
    code = "import sys, loco_hf.cli as c; print(c.main(['train', 'quickstart', '--x', '1']), 'torch' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert result.stdout == "1 False\n"
    assert result.stderr.startswith("loco: error: --x: unknown key")
