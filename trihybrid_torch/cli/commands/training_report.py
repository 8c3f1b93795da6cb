"""The test after training on channels in physical units: the network beside `solver=fast`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from trihybrid_torch.api import solve
from trihybrid_torch.learning import comparison
from trihybrid_torch.learning.training import RateMaximizer

_AT_ONCE = 16
_IMPERFECT = ("pilots", "csi_error", "robust")


@torch.no_grad()
def trained_rates(module: RateMaximizer, data: Dataset[Tensor]) -> dict[str, Tensor]:
    """Each realisation's `rate` and `rate_digital`, as from `trainer.predict`."""
    loader = DataLoader(data, _AT_ONCE)
    solutions = (module.predict_step(h, index) for index, h in enumerate(loader))
    both = torch.cat([torch.stack([x.rate, x.rate_digital], -1) for x in solutions])
    return {"rate": both[:, 0], "rate_digital": both[:, 1]}


def baseline_row(
    data: Dataset[Tensor], trained: Tensor, settings: Mapping[str, Any]
) -> dict[str, str]:
    """The hybrid rate of `fast` with h known, and the others in per cent of it.

    The realisations are the first of `data`, for which the network's rates are `trained`.
    Where the station does not know h, the classical chain is `fast` on the default estimate, with
    or without `robust`, whichever does better on these data.
    """
    data = Subset(data, range(len(trained)))
    exact = {name: x for name, x in settings.items() if name not in (*_IMPERFECT, "array")}
    known = _rates(data, exact)
    row = {"fast, h known (bit/s/Hz)": f"{known.mean():.2f}"}
    trained_column = {"trained (%)": comparison.percent(trained, known)}
    if not settings.get("pilots") and not settings.get("csi_error"):
        return row | trained_column
    imperfect = dict(settings)
    if pilots := settings.get("pilots"):
        imperfect["pilots"] = {name: pilots[name] for name in ("symbols", "power_dbm")}
    chains = [_rates(data, imperfect | {"robust": robust}) for robust in (False, True)]
    classical = max(chains, key=lambda rates: float(rates.mean()))
    closed = comparison.percent(trained - classical, known - classical, digits=0)
    row["classical (%)"] = comparison.percent(classical, known)
    return row | trained_column | {"gap closed (%)": closed}


def _rates(data: Dataset[Tensor], settings: Mapping[str, Any]) -> Tensor:
    batches = enumerate(DataLoader(data, _AT_ONCE))
    return torch.cat([solve(h, seed=index, **settings).rate.cpu() for index, h in batches])
