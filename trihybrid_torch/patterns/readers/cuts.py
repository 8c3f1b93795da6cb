"""Whole patterns, reconstructed from one or two principal cuts."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import gaps, grid
from trihybrid_torch.patterns.readers.cut_polarization import main_polarization
from trihybrid_torch.patterns.readers.forms import Cut, Grid, Samples
from trihybrid_torch.patterns.readers.headings import Heading
from trihybrid_torch.patterns.readers.settings import Settings, check_size, naming, warn

_PLANES = ("horizontal", "vertical")


def as_cuts(samples: Samples) -> list[Cut]:
    """A simulator's samples, of which only one angle varies, as cuts."""
    along_theta, along_phi = np.ptp(samples.theta_deg) > 0, np.ptp(samples.phi_deg) > 0
    if along_theta == along_phi:
        raise InputError(
            "patterns.cuts is set, but it is not just one of its angles that varies. "
            "Set patterns.cuts=null."
        )
    angle_deg = samples.theta_deg if along_theta else samples.phi_deg
    return [
        Cut(
            angle_deg,
            samples.gains[:, state],
            samples.lines,
            name,
            samples.is_gain,
            downward=bool(along_theta),
            is_directivity=samples.is_directivity,
            fields=None if samples.fields is None else samples.fields[:, state],
            own_plane="vertical" if along_theta else "horizontal",
        )
        for state, name in enumerate(samples.names)
    ]


def reconstruct(cuts: list[Cut], settings: Settings) -> list[Grid]:
    """The cuts of some files as the states that they, or `settings.cuts`, say they are."""
    planes = (settings.cuts or "horizontal_vertical").split("_")
    cuts = _with_planes(cuts, planes)
    sides = [[cut for cut in cuts if cut.plane == plane] for plane in planes]
    with naming(cuts[0].file):
        if len(sides[0]) != len(sides[-1]):
            raise InputError(
                f"a state takes cuts in pairs, but there are {len(sides[0])} {planes[0]} and "
                f"{len(sides[1])} {planes[1]}. Give both planes' files, as a glob or a list; or "
                f"choose cuts with patterns.columns; or set patterns.cuts={cuts[-1].plane}."
            )
        origins_deg = _boresights_deg(sides, settings)
    states = []
    for members in zip(*sides, strict=True):
        state = {}
        for cut, origin_deg in zip(members, origins_deg, strict=True):
            with naming(cut.file):
                state[str(cut.plane)] = _closed(cut, origin_deg, settings, alone=len(planes) == 1)
        with naming(members[0].file):
            whole = add_cuts(**state) if len(state) == 2 else _revolve(*state.values())
            whole.polarization = main_polarization(members, settings)
        if all(cut.is_gain or cut.is_directivity for cut in members):
            whole.stated_peak_dbi = 20 * float(np.log10(max(whole.gains.max(), 1e-30)))
        names = dict.fromkeys((Path(cut.file).name, cut.name) for cut in members)
        label = " + ".join(f"{file}: {name}".removesuffix(": ") for file, name in names)
        whole.names = [label.replace(f" + {Path(members[0].file).name}: ", " + ")]
        states.append(whole)
    return states


def _with_planes(cuts: list[Cut], planes: list[str]) -> list[Cut]:
    """Each cut in the plane that its heading or its file's name says, or else its turn."""
    if len(planes) == 1:
        alike = [cut for cut in cuts if cut.plane in (None, planes[0])]
        if planes == ["symmetric"] and not alike:
            alike = [cut for cut in cuts if cut.plane == "horizontal"]
        return [replace(cut, plane=planes[0]) for cut in alike or cuts]
    named = [cut.plane or Heading(Path(cut.file).stem).plane for cut in cuts]
    if set(named) == set(_PLANES) or all(cut.plane for cut in cuts):
        return [replace(cut, plane=plane) for cut, plane in zip(cuts, named, strict=True)]
    for file in dict.fromkeys(cut.file for cut in cuts):
        if (count := sum(cut.file == file for cut in cuts)) > 1 and count % 2:
            raise InputError(
                f"{file}: patterns.cuts={'_'.join(planes)} takes columns in pairs, but there are "
                f"{count}. Choose them with patterns.columns, or put 'azimuth' and 'elevation' "
                "into the names of two files."
            )
    return [replace(cut, plane=cut.plane or planes[i % 2]) for i, cut in enumerate(cuts)]


def _boresights_deg(sides: list[list[Cut]], settings: Settings) -> list[float]:
    """The angle at which the boresight lies, for each plane."""
    if (given := settings.cut_boresight_deg) is not None:
        if len(given) > len(sides):
            raise InputError(f"patterns.cut_boresight_deg is {given}. Give one angle a plane.")
        if len(given) == 1 and len(sides) == 2 and sides[0][0].planning:
            return [given[0] if side[0].plane == "horizontal" else 0 for side in sides]
        return [given[0], given[-1]][: len(sides)]
    facing = [_facing_deg(side) for side in sides]
    if sides[0][0].planning:
        # The format settles it, but some makers start the vertical cut at another angle.
        upright = sides[-1][0]
        level = np.interp(0, upright.angle_deg, upright.gains, period=360) / upright.gains.max()
        if len(sides) == 2 and upright.plane == "vertical" and facing[-1] and level < 0.5:
            warn(
                f"its vertical cut faces about {facing[-1]}°, counted down from the horizon. If "
                f"the boresight lies there, set patterns.cut_boresight_deg="
                f"[{facing[0]},{facing[-1]}]."
            )
    elif any(facing):
        raise InputError(
            f"its cuts face about {' and '.join(f'{angle}°' for angle in facing)}, not 0°. Give "
            "the angle at which the boresight lies, such as patterns.cut_boresight_deg="
            f"{str(facing).replace(' ', '') if len(facing) > 1 else facing[0]}."
        )
    return [0.0] * len(sides)


def _facing_deg(cuts: list[Cut]) -> int:
    """Where the cuts point, if that is clearly more than 45° away from 0."""
    angle = np.deg2rad(np.concatenate([cut.angle_deg for cut in cuts]))
    weight = np.concatenate([cut.gains / cut.gains.max() for cut in cuts]).astype(float) ** 4
    pull = np.nan_to_num(weight @ np.exp(1j * angle) / weight.sum())
    half = angle.min() >= 0 and angle.max() <= 3.15  # One half of a round beam pulls to its side.
    if abs(pull) > 0.2 and abs(np.angle(pull)) > np.pi / 4 and not (half and weight[0] > 0.9):
        return round(float(np.angle(pull, deg=True)))
    weak = weight[np.cos(angle) > 0.7].max(initial=0) < 0.1
    return round(float(np.nan_to_num(np.rad2deg(angle[weight.argmax()])))) if weak else 0


def _closed(cut: Cut, origin_deg: float, settings: Settings, *, alone: bool) -> Cut:
    """With each angle once, rising from the boresight towards +y or upward, and no gaps.

    Beside a horizontal cut, a vertical one may have only its front half.
    """
    grid.check_samples(cut.angle_deg[:, None], cut.gains[:, None], cut.lines)
    angles, gains = cut.angle_deg - origin_deg, cut.gains[:, None]
    if cut.plane == "symmetric" and angles.min() >= 0 and angles.max() <= 180.1:
        angles, gains = np.append(angles, -angles), np.tile(gains, (2, 1))
    front_only = cut.plane == "vertical" and not alone and np.cos(np.deg2rad(angles)).min() > -1e-3
    if front_only:  # Its mirror image closes the circle, and `add_cuts` replaces that.
        angles, gains = np.append(angles, 180 - angles), np.tile(gains, (2, 1))
    distinct, index = grid.cluster(angles, grid.tolerance(angles))
    gains = grid.average(index, gains, len(distinct))
    name = f"the angles of {cut.name or f'the {cut.plane} cut'}"
    distinct, gains = gaps.close_cut(distinct, gains, settings, name, even=not cut.planning)
    if cut.plane == "vertical":
        reverse = cut.downward
    else:
        reverse = cut.planning if settings.clockwise is None else settings.clockwise
    closed = replace(cut, angle_deg=-distinct if reverse else distinct, gains=gains[:, 0])
    return replace(closed, front_only=bool(front_only))


def _at(cut: Cut, angle_deg: np.ndarray | float) -> np.ndarray:
    return np.interp(angle_deg, cut.angle_deg, cut.gains, period=360)


def add_cuts(horizontal: Cut, vertical: Cut) -> Grid:
    """g(θ, φ) = a(φ) v_front(θ) + b(φ) v_rear(θ), with a and b such that g meets the other cut.

    b rises from 0 to 1 as the horizontal cut falls from front to rear, so that a + b stays near 1
    and the poles have one gain. Nothing is scaled up behind a rear null, which would make a lobe.
    """
    theta_deg = _knots(np.abs((90 - vertical.angle_deg + 180) % 360 - 180), 0, 180)
    phi_deg = _knots(horizontal.angle_deg % 360, 0, 360)[:-1]
    check_size(len(theta_deg) * len(phi_deg))
    peak = max(horizontal.gains.max(), vertical.gains.max(), 1e-30)
    around = _at(horizontal, phi_deg) / peak
    front, rear = _at(vertical, 90 - theta_deg) / peak, _at(vertical, 90 + theta_deg) / peak
    row, factor = _crossing(around, front, theta_deg)
    around = np.maximum(around * factor, 1e-9)
    behind = around[phi_deg == 180][0]
    shape = front / max(front[row], 1e-9)
    if vertical.front_only:
        rear = shape * behind
    rear[row] = behind
    share = 1 - (around - behind * np.sin(np.deg2rad(phi_deg / 2)) ** 2) / around[0]
    share = share.clip(0, np.minimum(around / behind, 1))
    gains = np.outer(shape, around - share * behind) + np.outer(rear, share)
    gains = np.minimum(gains, np.maximum(around, np.maximum(front, rear)[:, None]))
    note = "a horizontal and a vertical cut, joined"
    if abs(offset_db := 20 * np.log10(factor)) > 1:
        note += f" after moving the horizontal one by {offset_db:+.1f} dB to meet the other"
    gains = (gains * peak / max(gains.max(), 1e-9)).astype(np.float32)[..., None]
    is_gain = horizontal.is_gain and vertical.is_gain
    return Grid(theta_deg, phi_deg, gains, [], is_gain, note, ("+x", "+z"))


def _crossing(around: np.ndarray, front: np.ndarray, theta_deg: np.ndarray) -> tuple[int, float]:
    """The row of θ in which the horizontal cut lies, and the factor that makes the cuts meet.

    Makers cut a tilted or squinted beam through its peak. The levels tell whether they have.
    """
    horizon = int(np.flatnonzero(theta_deg == 90)[0])
    off = np.abs(theta_deg - 90)
    tilted = int(np.argmax(np.where(off <= 45, front * (1 - 1e-9 * off), -1)))
    options = [(row, level) for level in (around[0], around.max()) for row in (horizon, tilted)]
    misfits = [abs(front[row] - level) for row, level in options]
    row, level = options[0 if misfits[0] < 0.02 or min(misfits) > 0.1 else np.argmin(misfits)]
    audible = level > 0.1 * around.max() and front[row] > 0.1 * front.max()
    return row, float(front[row] / level) if audible else 1.0


def _revolve(cut: Cut) -> Grid:
    """Turn a cut about the boresight, which is the grid's pole, blending its halves in power."""
    theta_deg = _knots(np.abs((cut.angle_deg + 180) % 360 - 180), 0, 180)
    phi_deg = np.arange(0.0, 360, 5)
    share = (1 + np.cos(np.deg2rad(phi_deg)) * (cut.plane != "symmetric")) / 2
    near, far = _at(cut, theta_deg) ** 2, _at(cut, -theta_deg) ** 2
    gains = np.sqrt(np.outer(near, share) + np.outer(far, 1 - share)).astype(np.float32)[..., None]
    note = f"one {cut.plane} cut, turned about the boresight"
    frame = "+z", "+x" if cut.plane == "vertical" else "+y"
    return Grid(theta_deg, phi_deg, gains, [], cut.is_gain, note, frame)


def _knots(angles_deg: np.ndarray, low: int, high: int) -> np.ndarray:
    """A cut's own angles, so that it is met exactly, and at least one every 5°."""
    return np.unique(np.append(angles_deg, np.arange(low, high + 1, 5)).round(6))
