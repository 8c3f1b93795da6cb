"""Estimators by name, and `estimate_channel` for soundings that were made anywhere."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation.baselines import Genie, least_squares, simultaneous_omp
from trihybrid_torch.estimation.bayesian import lmmse, sparse_paths
from trihybrid_torch.estimation.observation import Estimate, Estimator, Observation
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.tensors import plain_torch

ESTIMATORS: dict[str, Estimator] = {
    "paths": sparse_paths,
    "lmmse": lmmse,
    "omp": simultaneous_omp,
    "least_squares": least_squares,
}


def find_estimator(estimator: str | Estimator, name: str = "estimator") -> Estimator:
    """The estimator of this name, or a user's own as it is."""
    if callable(estimator):
        return estimator
    if estimator == "genie":
        raise InputError(
            f"{name}=genie needs the rays. From Python, give estimation.Genie.of(rays) in its "
            "place. On the command line, use a channel of rays."
        )
    return ESTIMATORS[checks.choice(name, estimator, ESTIMATORS)]


def estimated(estimator: Estimator, observation: Observation) -> Estimate:
    """What `estimator` makes of `observation`, checked."""
    with torch.no_grad():
        answer = estimator(observation)
    answer = answer if isinstance(answer, Estimate) else Estimate(answer)
    h = _tensor("The estimator's h", answer.h).to(observation.received)
    shape = (*observation.received.shape[:3], *observation.weights.shape[1:])
    if h.squeeze().shape != tuple(size for size in shape if size > 1):
        raise InputError(
            f"The estimator returned {list(h.shape)}. Return h as [C, K, M, N, S], which is "
            f"{list(shape)} here."
        )
    variance = answer.error_variance
    if variance is not None:
        variance = _variances("The estimator's error_variance", variance, shape[1:2], h)
    return replace(answer, h=h.reshape(shape), error_variance=variance)


@plain_torch()
def estimate_channel(
    received: ArrayLike | Tensor,
    combiners: ArrayLike | Tensor,
    weights: ArrayLike | Tensor | None,
    array: AntennaArray | None,
    noise: ArrayLike | Tensor,
    *,
    estimator: str | Estimator = "paths",
    wideband: bool = False,
    coupling: str = "none",
) -> Estimate:
    """Estimate the channel of all of a station's antennas and patterns from received pilots.

    The model is y[k, m, t, r] = Σ_n A_t[n, r] (Σ_s h[k, m, n, s] w_t[n, s] + z[k, m, t, n]).

    Args:
        received: The despread pilots y, [..., K, M, T, R]. Leading axes are a batch of
            realisations with the same soundings. An antenna that a user lacks has zeros.
        combiners: The phase shifters A_t of each sounding, [T, N, R].
        weights: The pattern weights w_t of each sounding, [T, N, S]. None for fixed antennas.
        array: The station's patterns and positions, or None if they are not known.
        noise: The variance of z, in the units of |h|²: a number, or one for each user.
        estimator: "paths", the baselines "lmmse", "omp" and "least_squares", a `Genie`, or your
            own function from an `Observation` to h.
        wideband: `received` has a subcarrier axis before K. The subcarriers share their paths.
        coupling: "passive" if the array is coupled as in `solve`. h is still that of its
            elements alone.

    Returns:
        An `Estimate` whose `h` is [..., K, M, N, S], or [..., K, M, N] without `weights`.

    Raises:
        InputError: If the shapes do not fit each other, or a value is not finite.
    """
    method = find_estimator(estimator)
    coupled = checks.choice("coupling", coupling, ("none", "passive")) == "passive"
    y = _tensor("received", received)
    y = y.to(torch.promote_types(y.dtype, torch.complex64))
    analog = _tensor("combiners", combiners).to(y)
    if analog.ndim != 3 or not analog.numel():
        raise InputError(f"combiners are {list(analog.shape)}: give [soundings, antennas, chains].")
    count, antennas, chains = analog.shape
    if y.ndim < 4 + checks.flag("wideband", wideband) or y.shape[-2:] != (count, chains):
        raise InputError(
            f"received is {list(y.shape)}, but the combiners are {count} soundings of {chains} "
            f"chains: give [{'subcarriers, ' if wideband else ''}users, their antennas, {count}, "
            f"{chains}]."
        )
    if not y.numel():
        raise InputError(f"received is {list(y.shape)}, which is empty: give at least one user.")
    patterns = (
        y.real.new_ones(count, antennas, 1) if weights is None else _tensor("weights", weights)
    )
    patterns = patterns.to(y if patterns.is_complex() else y.real)
    if patterns.ndim != 3 or patterns.shape[:2] != (count, antennas) or not patterns.numel():
        raise InputError(
            f"weights are {list(patterns.shape)}: give [{count}, {antennas}, states], as the "
            "combiners have those soundings and antennas, or None for fixed antennas."
        )
    check_array(array, antennas, patterns.shape[-1], coupled)

    bands = y if wideband else y.unsqueeze(-5)
    batch, users = bands.shape[:-5], bands.shape[-4]
    variances = _variances("noise", noise, (*batch, users), y).reshape(-1, users)
    parts = []
    for index, pilots in enumerate(bands.reshape(-1, *bands.shape[-5:])):
        own = method.realisation(index, len(variances)) if isinstance(method, Genie) else method
        observation = Observation(pilots, analog, patterns, array, variances[index], coupled)
        parts.append(estimated(own, observation))

    def stacked(name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        return None if values[0] is None else torch.stack(values).view(*batch, users)

    h = torch.stack([part.h for part in parts]).reshape(*y.shape[:-2], antennas, -1)
    h = h[..., 0] if weights is None else h
    return Estimate(h, stacked("error_variance"), stacked("paths"))


def check_array(array: AntennaArray | None, antennas: int, states: int, coupled: bool) -> None:
    """Refuse an `array` that is not the one that was sounded."""
    if array is None:
        if coupled:
            raise InputError("coupling=passive needs the array: give it, or drop the coupling.")
    elif not isinstance(array, AntennaArray):
        raise InputError(f"array is {array!r:.60}: give an AntennaArray, or None.")
    elif (len(array.positions), len(array.pattern)) != (antennas, states):
        raise InputError(
            f"The array has {len(array.positions)} antennas of {len(array.pattern)} patterns, but "
            f"the soundings are for {antennas} of {states}. Give the array that was sounded."
        )


def _tensor(name: str, values: Any) -> Tensor:
    try:
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError):
        raise InputError(f"{name} is {values!r:.60}: give an array of numbers.") from None
    if not tensor.isfinite().all():
        raise InputError(f"{name} has NaN or infinite entries: give finite ones.")
    return tensor.detach()


def _variances(name: str, values: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    variances = _tensor(name, values)
    fits = variances.ndim <= len(shape) and all(
        size in (1, wanted)
        for size, wanted in zip(variances.shape[::-1], shape[::-1], strict=False)
    )
    if not fits or variances.is_complex() or (variances < 0).any():
        raise InputError(
            f"{name} is {values!r:.60}. Give a variance of 0 or more, or one for each of the "
            f"{shape[-1]} users."
        )
    return variances.to(like.real).expand(shape)
