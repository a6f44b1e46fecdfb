"""What the training scripts share: the command line, and saving for `verify` and `evaluate`."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning as L
import torch
import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from safetensors.torch import save_model
from torch import Tensor, nn

import torchnodev as nv
from torchnodev.nn.weights.formats import HYPERPARAMETERS
from torchnodev.properties.table import from_data

_QUICK_BATCHES = 3
_SECONDS_TO_VERIFY = 120


class VerifiedModule(L.LightningModule):
    """A model whose property `SafetyCallback` verifies after each epoch.

    `inputs` and `property` are stated as in a config of `torchnodev verify`.
    """

    def __init__(
        self,
        network: nn.Module,
        inputs: dict[str, list[float]],
        property: dict[str, Any],
        learning_rate: float = 0.03,
        stop_when_proved: bool = False,
    ) -> None:
        super().__init__()
        self.model, self.learning_rate = network, learning_rate
        self.problem = nv.Interval(inputs["lower"], inputs["upper"]), from_data(property)
        self._stop_when_proved = stop_when_proved

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x)

    def configure_callbacks(self) -> L.Callback:
        return nv.SafetyCallback(*self.problem, budget=2, stop_when_proved=self._stop_when_proved)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)


class RecordNetwork(L.Callback):
    """Writes the network's class and arguments into each checkpoint, for configs to be held to."""

    def __init__(self, record: dict[str, Any]) -> None:
        self._record = record

    def on_save_checkpoint(
        self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[HYPERPARAMETERS] = checkpoint.get(HYPERPARAMETERS, {}) | self._record


class TrainingCLI(LightningCLI):
    """Builds a run from `--config` and flags. `--quick` cuts it to a few batches."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the results")
        parser.add_argument("--quick", action="store_true", help="a few batches, to try it out")

    def before_instantiate_classes(self) -> None:
        trainer = self.config.trainer
        trainer.default_root_dir = str(self.config.out)
        if self.config.quick:
            trainer.max_epochs, trainer.limit_train_batches = 1, _QUICK_BATCHES
            trainer.limit_val_batches = 1

    @property
    def record(self) -> dict[str, Any]:
        return {"network": self.described("network")}

    def fit(self) -> None:
        self.trainer.callbacks.append(RecordNetwork(self.record))  # type: ignore[attr-defined]
        self.trainer.fit(self.model, datamodule=self.datamodule)

    def export(self, model: nn.Module, config: dict[str, Any], command: str, script: str) -> None:
        """Write the weights, and beside them a config for `torchnodev COMMAND` and `script`."""
        folder = self.config.out
        folder.mkdir(parents=True, exist_ok=True)
        metadata = {HYPERPARAMETERS: json.dumps(self.record)}
        save_model(model, str(folder / "weights.safetensors"), metadata)
        path = folder / f"{command}.yaml"
        text = yaml.safe_dump({**config, "weights": "weights.safetensors"}, sort_keys=False)
        path.write_text(text, encoding="utf-8")
        print(f"Saved. Next: python verify/{script} {folder}")
        print(f"         or: torchnodev {command} {path}")

    def described(self, key: str) -> dict[str, Any]:
        """The `class_path` and `init_args` under a key of the module, as plain data."""
        return yaml.safe_load(self.parser.dump(self.config, skip_none=False))["model"][key]


def build(
    module: type[L.LightningModule], data: type[L.LightningDataModule] | None = None
) -> TrainingCLI:
    defaults = {"accelerator": "cpu", "num_sanity_val_steps": 0, "enable_model_summary": False}
    return TrainingCLI(
        module,
        data,
        run=False,
        seed_everything_default=0,
        trainer_defaults=defaults,
        auto_configure_optimizers=False,
    )


def train_and_verify(module: type[VerifiedModule], script: str) -> None:
    cli = build(module)
    model, problem = cli.model.model, cli.model.problem
    print("Before:", nv.verify(model, *problem, timeout=10))
    cli.fit()
    print("After:", nv.verify(model, *problem, timeout=10))
    stated = {key: cli.described(key) for key in ("inputs", "property")}
    config = {"model": cli.described("network"), **stated, "timeout": _SECONDS_TO_VERIFY}
    cli.export(model, config, "verify", script)


def run(main: Callable[[], None]) -> None:
    """Show a refusal as one message."""
    try:
        main()
    except nv.TorchNODEVError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
