"""Keeps a result beside each checkpoint that it is about."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor

from torchnodev.results.report import Report
from torchnodev.results.result import Result


def weights_digest(state: Mapping[str, Any]) -> str:
    """Changes whenever a parameter or a buffer does."""
    digest = hashlib.sha256()
    for value in state.values():
        if isinstance(value, Tensor) and not value.is_sparse:
            digest.update(value.flatten().contiguous().view(torch.uint8).numpy(force=True).data)
    return digest.hexdigest()


class WithFindings(CheckpointIO):
    """Wraps a trainer's own way to save. Each source gives its finding on a weights digest."""

    def __init__(self, inner: CheckpointIO) -> None:
        self.inner = inner
        self.sources: dict[str, Callable[[str], Result | Report | None]] = {}

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        # A file that is written again, such as last.ckpt, must not keep the old weights' proof.
        self._remove_findings(path)
        self.inner.save_checkpoint(checkpoint, path, storage_options)
        # Weight averaging and hooks may have put other weights there than the module's.
        digest = weights_digest(checkpoint.get("state_dict", {}))
        for name, file in self._files(path).items():
            if (finding := self.sources[name](digest)) is not None:
                file.parent.mkdir(parents=True, exist_ok=True)
                finding.save(file)

    def remove_checkpoint(self, path: Any) -> None:
        self._remove_findings(path)
        self.inner.remove_checkpoint(path)

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return self.inner.load_checkpoint(*args, **kwargs)

    def teardown(self) -> None:
        self.inner.teardown()

    def _remove_findings(self, path: Any) -> None:
        for file in self._files(path).values():
            file.unlink(missing_ok=True)

    def _files(self, path: Any) -> dict[str, Path]:
        if "://" in str(path):  # Results are written to local files only.
            return {}
        return {name: Path(path).with_suffix(f".{name}.json") for name in self.sources}
