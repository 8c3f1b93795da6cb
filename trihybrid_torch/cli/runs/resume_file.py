"""Lightning's checkpoint, from which an interrupted training continues."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from trihybrid_torch.errors import InputError
from trihybrid_torch.storage import atomic_path, is_intact_archive


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes to the system's temporary folder, and a kill can cut the copy from there."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        """Replace `path` only by a whole file."""
        content = io.BytesIO()  # Torch's own writer would hide a full disk in a RuntimeError.
        torch.save(checkpoint, content)
        with atomic_path(path) as scratch:
            scratch.write_bytes(content.getvalue())


def checked_resume_file(path: Path, model: Path) -> Path | None:
    """`path`, or None if there is nothing to resume. `model` is the best network so far."""
    if not path.exists():
        return None
    if not is_intact_archive(path):
        cure = "Delete it to train from the start"
        if is_intact_archive(model):
            cure += f", or go on from the best model so far: checkpoint={model} with another out"
        raise InputError(f"{path} is cut short or damaged, so training cannot continue. {cure}.")
    return path
