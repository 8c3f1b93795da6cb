"""A whole array as one network: N feeds, each with its own switches, among P ports.

With the feeds driven by x, the waves that enter the ports obey a = x + diag(r) S a, where r holds
the loads' reflection coefficients and is 0 at the feeds. The array's field is Σ_p a_p e_p.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.elements import ElementPatterns
from trihybrid_torch.patterns.multiport import Multiport
from trihybrid_torch.patterns.network import (
    as_complex,
    is_list,
    load_table,
    reflection_coefficients,
    state_numbers,
)
from trihybrid_torch.patterns.port_fields import centres_of
from trihybrid_torch.patterns.readers.settings import MAX_STATES, listing
from trihybrid_torch.patterns.sphere import on_cpu

# Subcarriers times ports squared. A search holds a few such tensors, of 1 GB each at this size.
MOST_ENTRIES = 2**26
NO_SWITCH = -1

# From a frequency, relative to the network's own, to the network at that frequency.
Band = Callable[[float], Multiport]


class ArrayNetwork:
    """A switched array with its exact coupling, from its ports' fields and S-parameters.

    It stands where `channel_matrix` and `antenna_array` take a pattern, and its `len` is the number
    S of a feed's states. One feed's switches change the fields of all, so h is not linear in the
    states. Its last axis holds the Q ports of each feed instead: the feed, and then its switches.
    `solve` and `evaluate` need the `array=` that goes with such an h.

    A state's code has one digit for each of a feed's switches, which is the index of its load. The
    first switch has the lowest digit.

    Args:
        ports: As its P states, the field with each port driven and all others matched. All refer
            to one origin, and |e|² is the gain over the power fed in.
        s: The S-parameters, [P, P].
        feeds: The N driven ports, counted from 1, in the order of the precoder's rows.
        switches: For each feed, its loaded ports. With the feeds, they name every port once.
        loads_ohm: Impedances, "open" or "short": one list for all switches, a list for each of a
            feed's switches, or a list for each switch of the array, in the order of `switches`.
        reference_ohm: The resistance that `s` and `ports` refer to, or one for each port.
        codes: The states to offer. By default all, up to 4,096.
        centres: About where each port radiates from, [P, 3] in wavelengths. By default it is
            estimated from the fields' phases.

    Attributes:
        multiport: The ports at the network's own frequency.
        subcarriers: The ports at each of C frequencies, which `in_band` sets.
        port_table: The port, from 0, in each place of h's last two axes, [N, Q]. Where a feed has
            fewer switches than another, it has P.
        description: What the network was made from, in a sentence.
    """

    def __init__(
        self,
        ports: Pattern,
        s: Any,
        feeds: Sequence[int],
        switches: Sequence[Sequence[int]] | None = None,
        loads_ohm: Any = None,
        *,
        reference_ohm: Any = 50.0,
        codes: Sequence[int] | None = None,
        centres: Tensor | None = None,
    ) -> None:
        s, reference_ohm = _checked_parameters(len(ports), s, reference_ohm)
        centres = centres_of(ports) if centres is None else centres
        self._connect(
            Multiport(ports, s, reference_ohm, centres), feeds, switches, loads_ohm, codes
        )

    @classmethod
    def of(
        cls,
        multiport: Multiport,
        feeds: Sequence[int],
        switches: Sequence[Sequence[int]] | None,
        loads_ohm: Any,
        codes: Sequence[int] | None = None,
        band: Band | None = None,
    ) -> Self:
        """The array of a `multiport`, whose `band` gives it at other frequencies.

        Args:
            feeds, switches, loads_ohm, codes: As for the class.
        """
        network = cls.__new__(cls)
        network._connect(multiport, feeds, switches, loads_ohm, codes)
        network._band = band
        return network

    @on_cpu
    def _connect(
        self, multiport: Multiport, feeds: Any, switches: Any, loads_ohm: Any, codes: Any
    ) -> None:
        self.multiport, self.subcarriers = multiport, [multiport]
        self._band: Band | None = None
        self._known = {1.0: multiport}  # Shared by all copies, so that a band is made once.
        self.port_table = port_table(feeds, switches, len(multiport.s))
        self._is_switch = self.port_table[:, 1:] < len(multiport.s)
        self._loads_ohm, self._load_counts = _loads(loads_ohm, self._is_switch)
        self.code_count = max(map(math.prod, self._load_counts.tolist()))
        if codes is None and self.code_count > MAX_STATES:
            raise InputError(
                f"A feed has {self.code_count:,} states, and at most {MAX_STATES:,} can be listed. "
                "Choose some with the setting codes, as in patterns.codes=[0,5]."
            )
        every_code = range(self.code_count)
        self.codes = state_numbers(
            "patterns.codes", every_code if codes is None else codes, self.code_count
        )
        self.description = (
            f"A whole array as one network: {len(multiport.s)} ports, of which {self.feeds} are "
            f"feeds and {int(self._is_switch.sum())} are switches."
        )
        _check_size(1, self.port_table.numel())

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        return (
            f"ArrayNetwork({self.feeds} feeds, {len(self.multiport.s)} ports, {len(self)} states)"
        )

    @property
    def feeds(self) -> int:
        """N."""
        return len(self.port_table)

    @property
    def slices(self) -> int:
        """The length of h's last axis: Q, or 1 if there is one state, whose loads are then in h."""
        return self.port_table.shape[1] if len(self) > 1 else 1

    @property
    def positions(self) -> Tensor:
        """About where the feeds radiate from, [N, 3] in wavelengths."""
        return self.multiport.centres[self.port_table[:, 0]]

    def select(self, states: int | Sequence[int]) -> Self:
        """Only the given `states`, counted from 0. With a single state it is a fixed array."""
        return self._with(codes=[self.codes[x] for x in state_numbers("states", states, len(self))])

    def in_band(self, frequencies: Sequence[float]) -> Self:
        """The network on subcarriers at these `frequencies`, relative to its own."""
        _check_size(len(frequencies), self.port_table.numel())
        for frequency in frequencies:
            if frequency in self._known:
                continue
            if self._band is None:
                raise InputError(
                    "This network is known at one frequency, and subcarriers need its "
                    "S-parameters over their band: read it from a Touchstone file that covers it."
                )
            self._known[frequency] = self._band(frequency)
        return self._with(subcarriers=[self._known[frequency] for frequency in frequencies])

    def switch_settings(self) -> Tensor:
        """The position of each feed's switches in each state, [N, S, Q − 1]; −1 if it lacks one."""
        return self._digits().masked_fill(~self._is_switch[:, None], NO_SWITCH)

    @cached_property
    def state_digits(self) -> Tensor:
        """The switch settings [S, Q − 1] of the feed that has the most states."""
        return self._digits()[self._load_counts.double().prod(-1).argmax()]

    @cached_property
    def s(self) -> Tensor:
        """The S-parameters on each subcarrier, in the order of `port_table`, [C, N Q, N Q]."""
        return self._in_table_order([each.s for each in self.subcarriers])

    @cached_property
    def overlap(self) -> Tensor:
        """The `overlap` of the ports' fields, in the shape and the order of `s`."""
        return self._in_table_order([each.overlap for each in self.subcarriers])

    @cached_property
    def reflections(self) -> Tensor:
        """r at the ports of each feed in each state, [C, N, S, Q]. It is 0 at the feed."""
        loads_ohm = self._loads_ohm.gather(-1, self._digits().mT).mT
        references = torch.stack([each.reference_ohm for each in self.subcarriers])
        references = pad(references, (0, 1), value=1)[:, self.port_table[:, None, 1:]]
        of_switches = reflection_coefficients(loads_ohm, references) * self._is_switch[:, None]
        return pad(of_switches, (1, 0))

    def loaded(self, weights: Tensor) -> Tensor:
        """r of all ports, [..., C, N Q], for the feeds' one-hot states `weights` [..., N, S]."""
        table = self.reflections.to(weights.device)
        return torch.einsum("...ns,cnsq->...cnq", weights.to(table), table).flatten(-2)

    def waves(self, weights: Tensor) -> Tensor:
        """(I − diag(r) S)⁻¹[:, feeds], as [..., C, N Q, N], for `weights` [..., N, S].

        Column n has the waves that enter all ports if a unit wave enters feed n.
        """
        reflections = self.loaded(weights)
        identity = torch.eye(reflections.shape[-1], device=weights.device).to(reflections)
        loop = reflections[..., None] * self.s.to(weights.device)
        at_feeds = identity[:, :: self.port_table.shape[1]].expand(*loop.shape[:-1], -1)
        return _finite(torch.linalg.solve_ex(identity - loop, at_feeds).result)

    def uncoupled(self, h: Tensor) -> Tensor:
        """From `h` [B, C K, M, N, Q] to each state's channel, [B, C K, M, N, S], as it would be if
        the ports of all other feeds were matched."""
        if len(self) == 1:
            return h
        by_subcarrier = h.unflatten(1, (len(self.subcarriers), -1))
        states = torch.einsum("bckmnq,cnsq->bckmns", by_subcarrier, self._own_waves.to(h))
        return states.flatten(1, 2).contiguous()

    @cached_property
    def _own_waves(self) -> Tensor:
        """The waves [C, N, S, Q] at a feed's own ports, if those of all other feeds are matched."""
        size = self.port_table.shape[1]
        blocks = self.s.unflatten(2, (-1, size)).unflatten(1, (-1, size)).diagonal(0, 1, 3)
        loop = self.reflections[..., None] * blocks.movedim(-1, 1)[:, :, None]
        return _finite(torch.linalg.inv_ex(torch.eye(size, device="cpu") - loop).inverse[..., 0])

    def embedded_patterns(self, weights: Tensor | None = None) -> ElementPatterns:
        """Each feed's pattern at the network's own frequency, with the states of `weights` [N, S].

        They are exact while no switch moves. Without `weights`, all feeds are in the first state.
        """
        if weights is None:
            weights = pad(torch.ones(self.feeds, 1, device="cpu"), (0, len(self) - 1))
        waves = self.in_band([1.0]).waves(weights.cpu())[0]
        ports = len(self.multiport.s)
        of_ports = waves.new_zeros(ports + 1, self.feeds)
        of_ports[self.port_table.flatten()] = waves
        fields = [self.multiport.fields.combine(row[None]) for row in of_ports[:ports].T]
        return ElementPatterns(fields, self.positions, phase_reference="array", wavelength_m=1.0)

    def _digits(self) -> Tensor:
        """[N, S, Q − 1]. A feed with fewer states than another goes through its own again."""
        distinct = set(map(tuple, self._load_counts.tolist()))
        tables = {bases: [_digits_of(code, bases) for code in self.codes] for bases in distinct}
        digits = [tables[tuple(bases)] for bases in self._load_counts.tolist()]
        return torch.tensor(digits, dtype=torch.long, device="cpu")

    def _in_table_order(self, matrices: list[Tensor]) -> Tensor:
        order = self.port_table.flatten()
        return pad(torch.stack(matrices), (0, 1, 0, 1))[:, order[:, None], order]

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        outdated = ["s", "overlap"] if "subcarriers" in changes else ["state_digits"]
        for cached in ("reflections", "_own_waves", *outdated):
            vars(changed).pop(cached, None)
        return changed


def port_table(feeds: Any, switches: Any, ports: int) -> Tensor:
    """`ArrayNetwork.port_table` for the settings `feeds` and `switches`, which count from 1."""
    feeds = list(feeds) if is_list(feeds) else [feeds]
    switches = list(switches) if is_list(switches) else switches
    if switches is None or switches == []:
        switches = [[] for _ in feeds]
    if not feeds or not is_list(switches) or not all(map(is_list, switches)):
        raise InputError(
            "patterns.feeds must list the driven ports, and patterns.switches must have a list for "
            "each of them, as in patterns.feeds=[1,4] patterns.switches=[[2,3],[5,6]]."
        )
    if len(switches) != len(feeds):
        raise InputError(
            f"patterns.switches has {len(switches)} list(s), and patterns.feeds has {len(feeds)} "
            "port(s). Give one list for each feed, and [] for a feed without switches."
        )
    rows = [[feed, *own] for feed, own in zip(feeds, switches, strict=True)]
    named = [port for row in rows for port in row]
    for port in named:
        if not isinstance(port, Integral) or isinstance(port, bool) or not 1 <= int(port) <= ports:
            raise InputError(
                f"patterns.feeds or patterns.switches has {port!r:.40}, and the network has the "
                f"ports 1 to {ports}. Count them from 1."
            )
    counts = Counter(map(int, named))
    if twice := [str(port) for port, count in counts.items() if count > 1]:
        raise InputError(
            f"patterns.feeds and patterns.switches name port {listing(twice)} more than once. "
            "Each port is one feed, or one switch of one feed."
        )
    if left := [str(port) for port in range(1, ports + 1) if port not in counts]:
        raise InputError(
            f"patterns.feeds and patterns.switches leave out port {listing(left)} of the {ports}. "
            "Name every port. One with a fixed load is a switch that has only that load."
        )
    size = max(map(len, rows))
    filled = [[*map(int, row), *[ports + 1] * (size - len(row))] for row in rows]
    return torch.tensor(filled, device="cpu") - 1


def load_rows(name: str, loads: Any, is_switch: Tensor) -> list[Any]:
    """A user's `loads` as one entry for each switch that `is_switch` [N, Q − 1] marks, in order."""
    places = is_switch.nonzero()[:, 1].tolist()
    given = list(loads) if is_list(loads) else [loads]
    if not any(map(is_list, given)):
        return [given] * len(places)
    if len(given) == len(places):
        return given
    if len(given) == is_switch.shape[1]:
        return [given[place] for place in places]
    raise InputError(
        f"{name} has {len(given)} lists. Give one list of loads for all switches, such as "
        f"[-80,open], one for each of a feed's {is_switch.shape[1]} switches, or one for each of "
        f"the array's {len(places)}."
    )


def _digits_of(code: int, bases: tuple[int, ...]) -> list[int]:
    return [code // math.prod(bases[:place]) % base for place, base in enumerate(bases)]


def _loads(loads_ohm: Any, is_switch: Tensor) -> tuple[Tensor, Tensor]:
    """The loads [N, Q − 1, L], filled up with zeros, and how many each switch has, [N, Q − 1]."""
    counts = torch.ones(is_switch.shape, dtype=torch.long)
    if not is_switch.any():
        return torch.zeros(*is_switch.shape, 1, dtype=torch.complex128), counts
    rows = load_rows("loads_ohm", loads_ohm, is_switch)
    table, of_switches = load_table("loads_ohm", rows, len(rows))
    if (table.real < 0).any():
        raise InputError("A load has a negative resistance. Give passive loads.")
    loads = table.new_zeros(*is_switch.shape, table.shape[-1])
    loads[is_switch], counts[is_switch] = table, torch.tensor(of_switches)
    return loads, counts


def _checked_parameters(ports: int, s: Any, reference_ohm: Any) -> tuple[Tensor, Tensor]:
    s, reference_ohm = as_complex("s", s), as_complex("reference_ohm", reference_ohm)
    if s.shape != (ports, ports) or not s.isfinite().all():
        raise InputError(
            f"There are fields for {ports} ports, and S is {list(s.shape)}. Give a field for each "
            "feed and each switch, and a finite S of that size."
        )
    sound = (reference_ohm.real > 0) & reference_ohm.isfinite() & (reference_ohm.imag == 0)
    if sound.shape not in [(), (ports,)] or not sound.all():
        raise InputError(f"reference_ohm must be real and above 0: give one number, or {ports}.")
    return s, reference_ohm.real.expand(ports)


def _check_size(subcarriers: int, places: int) -> None:
    if (entries := subcarriers * places**2) > MOST_ENTRIES:
        raise InputError(
            f"A network of {places:,} ports on {subcarriers} subcarrier(s) has {entries:.1e} "
            f"S-parameters, and the limit is {MOST_ENTRIES:.1e}. Use fewer subcarriers or ports."
        )


def _finite(waves: Tensor) -> Tensor:
    if not waves.isfinite().all():
        raise InputError(
            "With these loads the network resonates without any loss, and its field is undefined. "
            "Give the loads a small resistance."
        )
    return waves
