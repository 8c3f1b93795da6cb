"""A user's loss, whose import keeps DDP on loopback and records how each process ends."""

import functools
from pathlib import Path

import torch

from trihybrid_torch.learning.training import RateMaximizer
from trihybrid_torch.precoding import receive


def record(self):
    torch.save((self.trainer.global_step, self.state_dict()), f"rank{self.global_rank}.pt")


def loss(problem, precoder):
    return -receive(problem, precoder).rate


RateMaximizer.on_train_end = record
# With the rendezvous in a file, nothing listens beyond loopback.
torch.distributed.init_process_group = functools.partial(
    torch.distributed.init_process_group, init_method=f"file://{Path.cwd()}/rendezvous"
)
