"""Rays from a DeepMIMO data set. Only the object's attributes are used, so nothing is imported."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S, rotation
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import on_cpu, spherical_angles, unit_vectors


@on_cpu
def rays_from_deepmimo(dataset: Any) -> Rays | StationRays:
    """Synthetic rays [K] to every user of `dataset`, a DeepMIMO 4 `Dataset`.

    A `MacroDataset`, or a list, of several transmitters to the same users gives `StationRays`.

    The arrays' shapes, spacings and rotations, and the number of paths, are those of
    `dataset.ch_params`. DeepMIMO's own element patterns and Doppler shifts are not applied.
    """
    if isinstance(dataset, list | tuple) or hasattr(type(dataset), "append"):
        return _of_stations(list(getattr(dataset, "datasets", dataset)))
    return _of_one_station(dataset)


def _of_stations(datasets: list[Any]) -> StationRays:
    stations = [_of_one_station(dataset) for dataset in datasets]
    places = [_tensor(dataset["rx_pos"]) for dataset in datasets]
    for index, (dataset, place) in enumerate(zip(datasets, places, strict=True)):
        if place.shape != places[0].shape or not torch.allclose(place, places[0]):
            raise InputError(
                f"dataset[{index}] has other users than dataset[0]: load one grid of receivers, "
                "or give a list of the data sets that share one."
            )
        turns = (_tensor(x.ch_params["ue_antenna"]["rotation"]) for x in (dataset, datasets[0]))
        if not torch.equal(*turns):
            raise InputError(
                f"dataset[{index}] has turned its users otherwise than dataset[0]: give all the "
                "same ch_params.ue_antenna.rotation."
            )
    if not stations:
        raise InputError("There is no DeepMIMO Dataset in the list: give one for each station.")
    positions_m = torch.stack([_tensor(x["tx_pos"]).reshape(3) for x in datasets])
    about_z = [_tensor(x.ch_params["bs_antenna"]["rotation"]).flatten()[2] for x in datasets]
    return StationRays(tuple(stations), positions_m, torch.stack(about_z).deg2rad())


def _of_one_station(dataset: Any) -> Rays:
    if hasattr(type(dataset), "append") or not hasattr(type(dataset), "compute_channels"):
        raise InputError(
            f"A {type(dataset).__name__} is not a DeepMIMO Dataset. If it holds several "
            "times or scenes, choose one: dataset[0]."
        )
    params, frequency_hz = dataset.ch_params, float(dataset.rt_params["frequency"])
    columns = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
    table = torch.stack([_tensor(dataset[name])[:, : params["num_paths"]] for name in columns])
    used = table.isfinite().all(0)
    power_db, phase_deg, delay_s, *degrees = torch.where(used, table, 0)
    # DeepMIMO's phase is that at the carrier, whereas our gain leaves out the delay's share.
    phase = phase_deg.deg2rad() + 2 * torch.pi * (frequency_hz * delay_s).frac()
    station, user = params["bs_antenna"], params["ue_antenna"]
    fields = (
        torch.polar(used * 10 ** (power_db / 20), phase),
        delay_s,
        *_local_angles("bs_antenna", station, *degrees[:2]),
        *_local_angles("ue_antenna", user, *degrees[2:]),
    )
    gain, delay_s, theta_t, phi_t, theta_r, phi_r = (x[..., None, None] for x in fields)
    geometry = _elements_m(station, frequency_hz), _elements_m(user, frequency_hz)
    positions_m = _tensor(dataset["rx_pos"])
    return Rays(gain, delay_s, theta_t, phi_t, theta_r, phi_r, frequency_hz, *geometry, positions_m)


def _local_angles(
    name: str, antenna: Any, zenith_deg: Tensor, azimuth_deg: Tensor
) -> tuple[Tensor, Tensor]:
    about_xyz = _tensor(antenna["rotation"]).deg2rad()
    if about_xyz.shape not in ((3,), (len(zenith_deg), 3)):
        raise InputError(
            f"ch_params.{name}.rotation is a range: call dataset.compute_channels() first, "
            "which draws the rotations."
        )
    return spherical_angles(
        unit_vectors(zenith_deg.deg2rad(), azimuth_deg.deg2rad()) @ rotation(about_xyz.flip(-1))
    )


def _elements_m(antenna: Any, frequency_hz: float) -> Tensor:
    """DeepMIMO counts from a corner, along +y first and then along +z."""
    y, z = (torch.arange(int(count), dtype=torch.float64) for count in antenna["shape"][:2])
    spacing_m = float(antenna["spacing"]) * SPEED_OF_LIGHT_M_S / frequency_hz
    return spacing_m * torch.cartesian_prod(z, y, y.new_zeros(1)).flip(-1)


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, np.float64))
