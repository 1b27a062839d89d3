"""Running a program under the Trainer and DDP. The Trainer's own loop leaves few choices."""

from accelerate.state import AcceleratorState
from transformers import Trainer, TrainerCallback, TrainingArguments

from loco_hf import LoCoCallback, LoCoConfig
from tests.loops.models import Network, batch, build_optimizer, constrain


class TrainerLoop(TrainerCallback):
    def __init__(self, program, trace, with_loco, twin, folder):
        self.program, self.trace, self.with_loco, self.folder = program, trace, with_loco, folder

    def run(self):
        program = self.program
        AcceleratorState._reset_state(reset_partial_state=True)
        self.network = Network(program)
        self.network.seen = self.trace.seen
        arguments = TrainingArguments(
            self.folder,
            use_cpu=True,
            bf16="bf16" in program.options,
            max_steps=len(program.steps),
            gradient_accumulation_steps=len(program.steps[0].micro_batches),
            max_grad_norm=0.5 * ("clip" in program.options),
            lr_scheduler_type="constant",
            logging_strategy="no",
            save_strategy="no",
            report_to=[],
            disable_tqdm=True,
            ddp_find_unused_parameters=False,
        )
        rows = [
            dict(zip(("tokens", "labels"), row, strict=True))
            for i in range(9)
            for row in zip(*batch(i).values(), strict=True)
        ]
        trainer = Trainer(
            self.network,
            arguments,
            train_dataset=rows,
            eval_dataset=rows[:8],
            optimizers=(build_optimizer(program, self.network.parameters()), None),
            callbacks=[self, *[LoCoCallback(LoCoConfig(**program.settings))] * self.with_loco],
        )
        # Without LoCo, an evaluation that comes first leaves each process training alone.
        if self.with_loco and {"evaluate", "generate", "clamp"} & set(program.steps[0].before):
            trainer.evaluate()
        trainer.train()
        self.trace.final = {name: each.detach().clone() for name, each in self.network.named_parameters()}

    def close(self):
        pass

    def on_step_begin(self, *_, **__):
        self.trace.weights.append(
            {name: each.detach().clone() for name, each in self.network.named_parameters()}
        )

    def on_step_end(self, args, state, control, **_):
        constrain(self.program, dict(self.network.named_parameters()))
        self.on_step_begin()
        control.should_evaluate = "evaluate" in self.program.steps[state.global_step - 1].before
