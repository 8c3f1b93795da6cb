"""The settings that describe a system. `solve`, `evaluate` and a `Tracker` all take these."""

from dataclasses import dataclass
from typing import Any

import torch

from trihybrid_torch import checks
from trihybrid_torch.declarations import (
    Declared,
    as_given,
    one_of,
    optional,
    setting,
    whole_number_from,
)
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation.options import Pilots, pilots_of
from trihybrid_torch.link.options import NRLink, link_of
from trihybrid_torch.patterns import AntennaArray, ArrayNetwork
from trihybrid_torch.precoding.antennas import Antenna
from trihybrid_torch.precoding.antennas.names import DEFAULT_RHO
from trihybrid_torch.precoding.coupling import Passive, Reactive
from trihybrid_torch.precoding.energy import PowerModel, power_model_of
from trihybrid_torch.precoding.hybrid.analog import (
    ANALOG_NETWORKS,
    MOST_CHAINS,
    MOST_PHASE_BITS,
    AnalogNetwork,
)
from trihybrid_torch.precoding.objectives import OBJECTIVES, Objective, PrecoderObjective
from trihybrid_torch.precoding.power import POWER_LIMITS, PowerLimit
from trihybrid_torch.precoding.reception import RECEIVERS, Receiver
from trihybrid_torch.precoding.sensing.options import Sensing, sensing_of
from trihybrid_torch.system.stations import Stations, stations_of

COUPLINGS = {"none": None, "passive": Passive, "reactive": Reactive}
PRECISIONS = {"float32": torch.complex64, "float64": torch.complex128}
USER_ANTENNAS = {"fixed": False, "states": True}


def _antenna_array(name: str, value: Any) -> AntennaArray | ArrayNetwork:
    if not isinstance(value, AntennaArray | ArrayNetwork):
        raise InputError(f"{name} is {value!r:.60}: give channels.antenna_array(rays, pattern).")
    return value


@dataclass(frozen=True)
class SystemSettings(Declared):
    """The hardware, the users and the channel's form. `System` checks them against a channel."""

    antenna: str | Antenna | None = setting(
        None,
        as_given,
        '"fixed", "states" (Model I), "harmonics" (Model II), "dma" (a metasurface of N feeds with '
        'S elements each), or an `Antenna` of your own. By default "states", or "fixed" if `h` has '
        "no axis for them.",
        plain=False,
    )
    rho: float = setting(
        DEFAULT_RHO, as_given, "Model II's isotropic share ρ, in (0, 1].", group="antenna"
    )
    nonnegative: bool = setting(
        False,
        checks.flag,
        "Keep Model II's patterns at G ≥ 0 everywhere, in place of a fixed ρ.",
        group="antenna",
    )
    coupling: type[Passive] | None = setting(
        "none",
        one_of(COUPLINGS),
        '"none" for the paper\'s array, "passive" for one that conserves energy, or "reactive" '
        "for that with its mutual reactances too.",
    )
    array: AntennaArray | ArrayNetwork | None = setting(
        None,
        optional(_antenna_array),
        "The base station's patterns and positions, from `channels.antenna_array`. Coupling needs "
        "it, and with it the result has the radiated power. An `ArrayNetwork` brings its own, "
        "exact coupling.",
        plain=False,
    )
    analog: type[AnalogNetwork] | AnalogNetwork = setting(
        "full",
        one_of(ANALOG_NETWORKS, own=AnalogNetwork),
        '"full" joins each RF chain to all antennas, and "subarrays" to one block of them. Or an '
        "`AnalogNetwork` of your own.",
    )
    rf_chains: int | None = setting(
        None,
        optional(whole_number_from(1, MOST_CHAINS)),
        "By default three more than there are streams. With more streams than RF chains or "
        "antennas, some are scheduled, and the others get zero columns.",
    )
    phase_bits: int | None = setting(
        None,
        optional(whole_number_from(1, MOST_PHASE_BITS)),
        "The resolution of the phase shifters. By default they are continuous.",
    )
    power_dbm: Any = setting(
        0.0,
        as_given,
        "The limit of each antenna, or that of their sum: a number, or one for each antenna.",
    )
    power_limit: PowerLimit = setting(
        "antenna",
        one_of(POWER_LIMITS, own=PowerLimit),
        'What `power_dbm` limits: each "antenna" or the "total". Or a `PowerLimit` of your own.',
    )
    power_model: PowerModel = setting(
        None,
        lambda name, value: power_model_of(value),
        "What the hardware consumes: a `PowerModel`, or a dict of some of its fields.",
        plain=False,
    )
    noise_dbm: Any = setting(
        None,
        as_given,
        "The noise over the whole band: a number, or one for each user. By default −90.",
    )
    snr_db: Any = setting(
        None,
        as_given,
        "In place of `noise_dbm`: the sum of the power limits over the noise, for an `h` whose "
        "mean power gain between isotropic elements is 1.",
    )
    streams: Any = setting(
        None, as_given, "A number, or one for each user. By default 2, or 1 for one antenna."
    )
    user_weights: Any = setting(
        None, as_given, "β_k: a number, or one for each user. By default 1/K."
    )
    receiver: Receiver = setting(
        "sic",
        one_of(RECEIVERS),
        '"sic" if a user cancels its own streams in turn, or "linear" for an MMSE filter alone.',
    )
    link: NRLink | None = setting(
        "shannon",
        lambda name, value: link_of(value),
        '"shannon", or "nr" for the MCS, block error rate and throughput of 5G NR, which a design '
        "then aims at. Or a `link.NRLink`, or a dict of some of its fields.",
        plain=False,
    )
    stations: Stations | None = setting(
        None,
        lambda name, value: stations_of(value),
        "Several base stations on the axis N: a `Stations`, or a dict of some of its fields. Then "
        "`rf_chains` and a total `power_dbm` are for each.",
        plain=False,
    )
    sensing: Sensing | None = setting(
        None,
        lambda name, value: sensing_of(value),
        "Targets, and a floor on the EIRP towards each: a `precoding.Sensing`, or a dict of its "
        "fields. Their directions need the `array`.",
        plain=False,
    )
    wideband: bool = setting(
        False,
        checks.flag,
        "`h` has a subcarrier axis before K, which the digital and the baseband precoder have too.",
        plain=False,
    )
    device: str | torch.device = setting(
        "auto", as_given, 'Where to compute, and where the results are. "auto" prefers CUDA.'
    )
    dtype: torch.dtype | None = setting(
        None, optional(one_of(PRECISIONS)), '"float32" or "float64". By default that of `h`.'
    )


@dataclass(frozen=True)
class DesignSettings(Declared):
    """What only a design needs: its aim, and what the station knows of the channel."""

    objective: Objective | PrecoderObjective = setting(
        "sum_rate",
        one_of(OBJECTIVES, own=(Objective, PrecoderObjective)),
        '"sum_rate", "max_min", "proportional_fair" or "energy_efficiency". Or an `Objective` or '
        "a `PrecoderObjective` of your own.",
    )
    user_antenna: bool = setting(
        "fixed",
        one_of(USER_ANTENNAS),
        '"fixed", or "states" if each user antenna has U states, on an axis of `h` after M.',
    )
    csi_error: Any = setting(
        0.0,
        as_given,
        "The paper's η: a number, or one for each user. The design sees its channel with this "
        "error, and rates are on `h`.",
    )
    pilots: Pilots | None = setting(
        None,
        lambda name, value: pilots_of(value),
        "Learn the channel from uplink pilots: a `Pilots`, or a dict of its fields. The design "
        "then sees only their estimate, and rates are on `h`. Give the `array` too.",
        plain=False,
    )
    robust: Any = setting(
        False,
        as_given,
        "Maximise the expected rate under CSI error. True takes the level from `csi_error`, or "
        "each user's from the pilots. Numbers give the level of the error that is in your own `h`.",
    )
