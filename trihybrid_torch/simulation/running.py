"""`simulate`: the loop over the slots."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch.api import Tracker
from trihybrid_torch.api.pipeline import SETTINGS, Settings
from trihybrid_torch.channels import Rays, StationRays, antenna_array, channel_matrix
from trihybrid_torch.channels.motion import ground_velocities, moved_rays, warn_if_far
from trihybrid_torch.declarations import refuse_unknown, takes_settings
from trihybrid_torch.errors import InputError
from trihybrid_torch.link.fairness import FairShares
from trihybrid_torch.link.modem import modem_of
from trihybrid_torch.link.options import NRLink
from trihybrid_torch.link.outer_loop import OuterLoop, Slot
from trihybrid_torch.patterns import ElementPatterns, Pattern
from trihybrid_torch.precoding.objectives import OBJECTIVES
from trihybrid_torch.precoding.tensors import plain_torch
from trihybrid_torch.simulation.result import Simulation
from trihybrid_torch.simulation.timing import Timing
from trihybrid_torch.system.arrays import Channel, stack_users
from trihybrid_torch.system.station_system import describe_system

ChannelAt = Callable[[float], Channel]
DEFAULT_SPEED_M_S = 3.0
# Slots times users, in all realisations together.
MOST_RECORDS = 10**7


@takes_settings(Timing)
@plain_torch()
@torch.no_grad()
def simulate(
    channel: Rays | StationRays | ChannelAt,
    pattern: Pattern | ElementPatterns | None = None,
    *,
    speed_m_s: Any = None,
    heading_deg: Any = None,
    progress: Callable[[float], object] | None = None,
    **settings: Any,
) -> Simulation:
    """Serve moving users over many slots, and record what 5G NR delivers to each.

    A `Tracker` sees the channel only when it is sounded, and its precoder is used until the next
    one is ready. Each slot's MCS follows from the SINR of the slot before, and from block errors.

    It also takes the settings of `solve`. `link` is "nr" by default, which needs the extra `link`.
    Without `pilots`, a sounding costs nothing and gives the exact channel of its slot.

    Args:
        channel: Rays [..., K] of one station or of several, or
            a function from a time in seconds to an h as in `solve`.
        pattern: With rays, the station's. One state makes the antennas fixed.
        speed_m_s: With rays: a number, or one for each user. By default 3.
        heading_deg: The same for the direction, from the boresight of a user's array. By default
            it is random.
        progress: Called with the fraction of the slots that are done.
        {settings}

    Returns:
        The `Simulation`, on the CPU.
    """
    began = time.perf_counter()
    refuse_unknown("simulate", settings, Timing, *SETTINGS)
    timing = Timing.read(settings)
    of_solve: dict[str, Any] = {"link": "nr"}
    of_solve |= {name: x for name, x in settings.items() if name not in Timing.declared()}
    checked = Settings.read("simulate", of_solve)
    link, seed = _checked_link(checked, timing), checked.method.seed
    if isinstance(channel, Rays | StationRays):
        speed_m_s = DEFAULT_SPEED_M_S if speed_m_s is None else speed_m_s
        first = channel.stations[0] if isinstance(channel, StationRays) else channel
        velocity_m_s = ground_velocities(first, speed_m_s, heading_deg, seed)
        warn_if_far(velocity_m_s, timing.slots * timing.slot_s, "the simulation")
        channel, of_rays = _moving(channel, pattern, velocity_m_s)
        of_solve = of_rays | of_solve
    elif not callable(channel) or any(x is not None for x in (pattern, speed_m_s, heading_deg)):
        raise InputError(
            "Give rays with a pattern and any speed_m_s and heading_deg, or else only a function "
            "from the time in seconds to h."
        )

    @lru_cache(maxsize=3)
    def channel_in(slot: int) -> Channel:
        """The first pilots are sent at the time 0, before the first slot with data."""
        return channel((slot + timing.delay_slots) * timing.slot_s)

    priorities = _user_weights(channel_in(-timing.delay_slots), of_solve, timing)
    tracker = Tracker(
        phase_every=timing.phase_slots // timing.pilot_every,
        pattern_every=timing.pattern_slots // timing.pilot_every,
        **of_solve,
    )
    shares = FairShares(priorities, timing.fairness_slots or 1)
    adaptation = OuterLoop(modem_of(link), priorities.shape, seed)
    slots: list[Slot] = []
    for slot in range(timing.slots):
        if slot % timing.pilot_every == 0:
            schedules = timing.fairness_slots and slot % timing.phase_slots == 0
            user_weights = shares.weights() if schedules else None
            tracker.update(channel_in(slot - timing.delay_slots), user_weights=user_weights)
            reported = tracker.sinrs(channel_in(slot - 1)).cpu()
        actual = tracker.sinrs(channel_in(slot)).cpu()
        slots.append(adaptation.send(reported, actual))
        shares.record(slots[-1].bits)
        reported = actual
        if progress:
            progress(len(slots) / timing.slots)

    mcs, lost, bits, sinr_db = (torch.stack(x, -2) for x in zip(*slots, strict=True))
    overhead = tracker.pilots_used.double() / (timing.pilot_every * link.resource_elements)
    return Simulation(
        slot_throughputs=bits * (1 - overhead[..., None, None]),
        mcs=mcs,
        lost=lost,
        sinr_db=sinr_db,
        overhead=overhead,
        user_weights=priorities,
        slot_s=timing.slot_s,
        seconds=time.perf_counter() - began,
    )


def _checked_link(settings: Settings, timing: Timing) -> NRLink:
    """The link, after the settings that do not suit a simulation have been refused."""
    link, pilots = settings.system.link, settings.design.pilots
    if link is None:
        raise InputError("link=shannon has no MCS and no block errors to simulate: use link=nr.")
    if timing.fairness_slots and settings.design.objective is not OBJECTIVES["sum_rate"]:
        raise InputError(
            "The proportional-fair scheduler weights the sum rate: drop objective, or turn the "
            "scheduler off with fairness_slots=null (None in Python)."
        )
    if pilots is not None and pilots.coherence_symbols is not None:
        raise InputError("pilots.coherence_symbols follows from pilot_every here: leave it out.")
    if pilots is not None and pilots.symbols >= timing.pilot_every * link.resource_elements:
        raise InputError(
            f"pilots.symbols={pilots.symbols} leave no room for data in pilot_every="
            f"{timing.pilot_every} slots of {link.resource_elements} resource elements: give fewer."
        )
    return link


def _moving(
    rays: Rays | StationRays, pattern: Pattern | ElementPatterns | None, velocity_m_s: Tensor
) -> tuple[ChannelAt, dict[str, Any]]:
    """The channel over time, and the defaults of `solve` that the rays and the pattern imply."""
    if not isinstance(pattern, Pattern | ElementPatterns):
        raise InputError("Rays need the station's pattern: give one, such as GaussianBeams().")
    is_fixed = len(pattern) == 1

    each = rays.stations if isinstance(rays, StationRays) else (rays,)

    def channel_at(time_s: float) -> Tensor:
        moved = (moved_rays(own, velocity_m_s, time_s) for own in each)
        h = torch.cat([channel_matrix(own, pattern) for own in moved], -2)
        return h[..., 0] if is_fixed else h

    is_placed = all(own.tx_elements_m is not None for own in each)
    array = antenna_array(rays, pattern) if is_placed else None
    return channel_at, {"antenna": "fixed" if is_fixed else "states", "array": array}


def _user_weights(h: Channel, keywords: dict[str, Any], timing: Timing) -> Tensor:
    """The weights [..., K] that the `keywords` give the users of `h`, on the CPU."""
    settings = Settings.read("simulate", keywords)
    system = describe_system(*stack_users(h), settings.system, settings.design)
    shape = system.shape
    if (users := shape.realisations * shape.users) * timing.slots > MOST_RECORDS:
        raise InputError(
            f"slots is {timing.slots}, and the limit for {users} users in all realisations is "
            f"{MOST_RECORDS // users}: give fewer, and use several seeds."
        )
    return shape.restored(torch.tensor(system.user_weights).expand(shape.realisations, -1))
