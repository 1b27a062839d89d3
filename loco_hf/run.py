"""The launcher `python -m loco_hf.run`, which runs an unedited Trainer or DeepSpeed program with LoCo on.

Nothing of torch or Transformers is imported before the program imports it, since many programs set
variables such as HF_HOME or CUDA_VISIBLE_DEVICES first.
"""

import atexit
import builtins
import dataclasses
import difflib
import functools
import importlib.util
import os
import pkgutil
import sys
import weakref
from collections.abc import Callable
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any, NoReturn

from loco_hf.config import ENV_PREFIX, LoCoConfig

USAGE = """\
usage: torchrun [OPTIONS] -m loco_hf.run SCRIPT [ARGS]
       torchrun [OPTIONS] -m loco_hf.run -m MODULE [ARGS]

Runs a program that trains with the Transformers Trainer or a DeepSpeed engine, with LoCo on.
LOCO_BITS and the like set it. `accelerate launch -m` and `deepspeed --module` can stand in for torchrun."""

_LAUNCHER_VARIABLES = ("WORLD_SIZE", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_NTASKS")


def main() -> None:
    """Run the script or module that the command line names, as `__main__`, with its Trainers patched."""
    arguments = sys.argv[1:]
    # deepspeed and torch.distributed.launch put this in front, and mean it for the program.
    rank = (
        [arguments.pop(0)]
        if arguments and arguments[0].startswith(("--local_rank=", "--local-rank="))
        else []
    )
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE)
        return
    is_module = arguments[:1] == ["-m"]
    arguments = arguments[1:] if is_module else arguments
    if not arguments or arguments[0].startswith("-"):
        _refuse(f"name a script, or a module after -m, before any option.\n{USAGE}")
    _check_environment()

    name, injector = arguments[0], _Injector()
    # Finding a module imports its packages, which may import the Trainer or read the arguments.
    sys.argv = [name, *rank, *arguments[1:]]
    _after_import("transformers.trainer_callback", injector.patch_trainer)
    _after_import("deepspeed.runtime.engine", injector.patch_engine)
    _after_import("transformers.training_args", _patch_training_arguments)
    program, code = _load_module(name) if is_module else _load_script(name)
    if is_module:
        sys.argv[0] = str(program.__file__)
    # At exit, and not on return: the program may train on a thread.
    atexit.register(injector.warn_if_unused, name)
    sys.modules["__main__"] = program
    try:
        exec(code, vars(program))
    except (Exception, KeyboardInterrupt):
        # Under a traceback, our line would look like its cause.
        atexit.unregister(injector.warn_if_unused)
        raise


class _Injector:
    """Turns LoCo on as training begins, by when the program has added its own callback or plugin, if it has one."""

    def __init__(self) -> None:
        self._has_trained = False
        self._unused_engines: weakref.WeakSet[Any] = weakref.WeakSet()
        self._frozen_engines: weakref.WeakSet[Any] = weakref.WeakSet()

    def patch_trainer(self, module: ModuleType) -> None:
        """Give each Trainer a callback."""
        on_train_begin = module.CallbackHandler.on_train_begin

        @functools.wraps(on_train_begin)
        def with_loco(handler: Any, *args: Any, **kwargs: Any) -> Any:
            self._has_trained = True
            _ensure_one_callback(handler)
            return on_train_begin(handler, *args, **kwargs)

        module.CallbackHandler.on_train_begin = with_loco

    def patch_engine(self, module: ModuleType) -> None:
        """Attach to each DeepSpeed engine that has an optimizer, before it first computes or loads a checkpoint."""
        kind = module.DeepSpeedEngine
        initialize, forward, load_checkpoint = kind.__init__, kind.forward, kind.load_checkpoint

        @functools.wraps(initialize)
        def initialize_and_remember(engine: Any, *args: Any, **kwargs: Any) -> None:
            initialize(engine, *args, **kwargs)
            (self._frozen_engines if engine.basic_optimizer is None else self._unused_engines).add(engine)

        @functools.wraps(forward)
        def attach_and_forward(engine: Any, *args: Any, **kwargs: Any) -> Any:
            self._attach(engine)
            return forward(engine, *args, **kwargs)

        @functools.wraps(load_checkpoint)
        def attach_and_load(engine: Any, *args: Any, **kwargs: Any) -> Any:
            if self._attach(engine):
                # The engine now has the plugin's method, which loads LoCo's state too.
                return engine.load_checkpoint(*args, **kwargs)
            return load_checkpoint(engine, *args, **kwargs)

        kind.__init__, kind.forward = initialize_and_remember, attach_and_forward
        kind.load_checkpoint = attach_and_load

    def _attach(self, engine: Any) -> bool:
        if engine not in self._unused_engines:
            return False
        self._unused_engines.remove(engine)
        from accelerate.state import is_initialized

        from loco_hf.plugin import LoCoPlugin

        # A Trainer's engine gets the callback, and an Accelerate loop must give the plugin its accelerator.
        if is_initialized():
            return False
        self._has_trained = True
        # The program's own plugin has replaced this method on the instance.
        if "load_checkpoint" in vars(engine):
            return False
        LoCoPlugin().install(engine, reference=next(iter(self._frozen_engines), None))
        return True

    def warn_if_unused(self, name: str) -> None:
        if not self._has_trained:
            _tell(
                f"LoCo did nothing through loco_hf.run: {name} ended without training through a Transformers "
                "Trainer or a DeepSpeed engine in this process. If it starts workers, run their script under "
                "loco_hf.run. In an Accelerate loop or in plain torch, use LoCoPlugin."
            )


def _ensure_one_callback(handler: Any) -> None:
    from loco_hf.callback import LoCoCallback

    present = [callback for callback in handler.callbacks if isinstance(callback, LoCoCallback)]
    own = [callback for callback in present if not hasattr(callback, "from_launcher")]
    if own:
        # The program may have added its own between two calls of `train()`.
        handler.callbacks = [each for each in handler.callbacks if each in own or each not in present]
        if LoCoConfig.from_env() not in (LoCoConfig(), own[0].plugin.config):
            _tell("LoCo follows the settings of the program's own LoCoCallback, which differ from LOCO_*.")
    elif not present:
        callback: Any = LoCoCallback()
        callback.from_launcher = True
        handler.add_callback(callback)


def _patch_training_arguments(module: ModuleType) -> None:
    """Patch `TrainingArguments` to allow FSDP on CPUs if there is no GPU, and to protect checkpoints.

    Looking for a GPU fixes which ones are visible, so that waits until `TrainingArguments` is about to look anyway.
    """
    post_init = module.TrainingArguments.__post_init__

    @functools.wraps(post_init)
    def on_cpus_too(arguments: Any) -> None:
        from loco_hf.adapters.cpu_fsdp import enable_without_accelerator
        from loco_hf.adapters.trainer import protect_trainers

        enable_without_accelerator()
        # The callback is added only after a Trainer has loaded its checkpoint.
        protect_trainers(lambda trainer: True)
        post_init(arguments)

    module.TrainingArguments.__post_init__ = on_cpus_too


def _after_import(name: str, action: Callable[[ModuleType], None]) -> None:
    """Call `action` with the module `name` as soon as it has been imported, without importing it."""

    class Finder:
        searching = False

        def find_spec(self, wanted: str, *_: Any) -> ModuleSpec | None:
            if wanted != name or self.searching:
                return None
            self.searching = True
            try:
                spec: Any = importlib.util.find_spec(name)
            finally:
                self.searching = False
            if spec is not None:
                execute = spec.loader.exec_module

                def execute_and_act(module: ModuleType) -> None:
                    execute(module)
                    # A zip's loader is shared by all of its modules.
                    if module.__name__ == name:
                        action(module)

                spec.loader.exec_module = execute_and_act
            return spec

    if name in sys.modules:
        action(sys.modules[name])
    else:
        sys.meta_path.insert(0, Finder())


def _load_script(path: str) -> tuple[ModuleType, CodeType]:
    """Prepare a script's module and code as `python path` would.

    runpy is no use here, since it restores `__main__` before the program's threads and exit hooks have ended.
    """
    file = os.path.abspath(path)
    if not os.path.exists(file):
        _refuse(f"there is no file {path}. For a module, write `-m loco_hf.run -m {path}`.")
    archive = pkgutil.get_importer(file)
    # Python has put the working folder there for `-m loco_hf.run`, unless told not to.
    first = slice(0 if getattr(sys.flags, "safe_path", False) else 1)
    if archive is not None:
        sys.path[first] = [file]
        return _from_spec(archive.find_spec("__main__", None), f"{path} has no __main__.py.")
    sys.path[first] = [os.path.dirname(os.path.realpath(file))][first]
    loader = SourceFileLoader("__main__", file)
    return _new_main(__file__=file, __loader__=loader), loader.source_to_code(loader.get_data(file), file)


def _load_module(name: str) -> tuple[ModuleType, CodeType]:
    if name.endswith(".py") and os.path.isfile(name):
        _refuse(f"{name} is a script, so leave the second -m out.")
    try:
        spec = importlib.util.find_spec(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        spec = None
    if spec is not None and spec.submodule_search_locations is not None:
        return _load_module(f"{name}.__main__")
    return _from_spec(spec, f"there is no module {name}.")


def _from_spec(spec: Any, problem: str) -> tuple[ModuleType, CodeType]:
    if spec is None:
        _refuse(problem)
    program = _new_main(__file__=spec.origin, __loader__=spec.loader, __package__=spec.parent, __spec__=spec)
    return program, spec.loader.get_code(spec.name)


def _new_main(**attributes: Any) -> ModuleType:
    program = ModuleType("__main__")
    vars(program).update(attributes, __builtins__=builtins, __cached__=None)
    return program


def _check_environment() -> None:
    """Report bad `LOCO_*` variables or a missing launcher now, before the model has loaded."""
    try:
        LoCoConfig.from_env()
    except ValueError as error:
        _refuse(str(error))
    known = [ENV_PREFIX + field.name.upper() for field in dataclasses.fields(LoCoConfig)]
    for name in os.environ:
        is_stray = name.startswith(ENV_PREFIX) and name not in known
        if is_stray and (nearest := difflib.get_close_matches(name, known, n=1, cutoff=0.8)):
            _tell(f"LoCo ignores {name}, which is no setting. Did you mean {nearest[0]}?")
    if not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        _tell(
            "LoCo: loco_hf.run was started without torchrun or another launcher. Processes that the program starts "
            "itself do not get LoCo."
        )


def _tell(line: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(line, file=sys.stderr, flush=True)


def _refuse(problem: str) -> NoReturn:
    print(f"loco_hf.run: {problem}", file=sys.stderr)
    sys.exit(2)


if __name__ == "__main__":
    main()
