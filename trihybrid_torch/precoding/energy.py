"""The power that a base station consumes."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.tracers import is_traced


@dataclass(frozen=True)
class PowerModel:
    """P = P_tx / η + N_RF P_RF + N_PS P_PS + N P_tune + P_0. docs/objectives.md has the sources.

    Attributes:
        amplifier_efficiency: η.
        rf_chain_mw, phase_shifter_mw: P_RF and P_PS, for each of them.
        tuning_mw: P_tune, for each reconfigurable antenna.
        static_mw: P_0.
        bandwidth_hz: Turns bit/s/Hz into bit/s.
    """

    amplifier_efficiency: float = 0.39
    rf_chain_mw: float = 240.0
    phase_shifter_mw: float = 30.0
    tuning_mw: float = 0.0
    static_mw: float = 2000.0
    bandwidth_hz: float = 100e6

    def __post_init__(self) -> None:
        limits = {"amplifier_efficiency": (1e-3, 1), "bandwidth_hz": (1, 1e12)}
        for name in (field.name for field in fields(self)):
            checks.number(f"power_model.{name}", getattr(self, name), *limits.get(name, (0, 1e9)))

    def circuits_mw(
        self, antennas: int, tuned: bool, f_rf: Tensor | None = None, stations: int = 1
    ) -> Any:
        """What the base station consumes beside its amplifiers: a float, or a tracer's tensor.

        Args:
            antennas: N.
            tuned: Whether their patterns are reconfigurable.
            f_rf: The analog network, [..., N, N_RF]. None means an RF chain for each antenna.
            stations: How many there are, each with its static power.
        """
        chains: int = antennas
        shifters: Tensor | int = 0
        if f_rf is not None:
            most = (f_rf != 0).sum((-2, -1)).max()
            chains, shifters = f_rf.shape[-1], most if is_traced() else int(most)
        analog = shifters * self.phase_shifter_mw + tuned * antennas * self.tuning_mw
        return chains * self.rf_chain_mw + analog + stations * self.static_mw

    def figures(
        self, user_rates: Tensor, sent_mw: Tensor, circuits_mw: Tensor
    ) -> dict[str, Tensor]:
        """The `consumed_mw` and the `bits_per_joule`, each [...], under these names.

        Args:
            user_rates: Each user's rate in bit/s/Hz, [..., K]. All count alike.
            sent_mw: The power that the antennas are given, [...].
            circuits_mw: What the rest of the base station consumes, [...].
        """
        consumed_mw = sent_mw / self.amplifier_efficiency + circuits_mw
        bits = user_rates.sum(-1) * (1e3 * self.bandwidth_hz)
        return {"consumed_mw": consumed_mw, "bits_per_joule": bits / consumed_mw.clamp_min(1e-30)}


_USUAL = PowerModel()


def power_model_of(given: PowerModel | Mapping[str, float] | None) -> PowerModel:
    """The model that a user gives as such, by some of its fields, or not at all."""
    if isinstance(given, PowerModel):
        return given
    if given is None:
        return _USUAL
    return PowerModel(**checks.option_fields("power_model", given, PowerModel))
