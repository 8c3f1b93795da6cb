"""From a user's paths to its channel, and to the error that is to be expected."""

from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.estimation.path_search import Paths, PathSearch
from trihybrid_torch.estimation.plane_waves import PlaneWaves
from trihybrid_torch.precoding.tensors import inverse


class PathChannel:
    """The posterior of the channel, given the `paths` that a `search` has found.

    Attributes:
        paths: With their responses computed anew for their last directions.
        posterior: For these paths.
    """

    def __init__(self, search: PathSearch, paths: Paths) -> None:
        self._search = search
        self._waves, _ = search.waves_around(paths.directions)
        responses, self._slopes = search.sounded(self._waves, len(paths.powers))
        self.paths = replace(paths, responses=responses)
        self.posterior = self.paths.posterior(search.measurements)

    def specular(self) -> Tensor:
        """The mean of the channel's paths, [K, X, N, S]."""
        users, places = self.paths.powers.shape
        gains = self.paths.scaled(self.posterior.gains.mT.unflatten(-1, (places, -1)))
        # All users' waves are summed at once, each user with zero gains for those of the others.
        own = torch.eye(users, dtype=gains.dtype, device=gains.device)
        gains = (own[:, None, :, None] * gains[:, :, None]).flatten(2)
        directions = self.paths.directions.flatten(0, 1)
        return PlaneWaves.toward(self._search.prior.array, directions).channels(gains)

    def error_variance(self, directions_known: bool = False) -> Tensor:
        """The expected mean |error|² of an entry of each user's channel, [K].

        It has three parts: the diffuse scattering that the soundings missed, the error of the
        paths' gains, and that of their directions, to first order.
        """
        search, paths, posterior = self._search, self.paths, self.posterior
        probed = search.linearised(self._waves.at_antennas(search.prior.probes), len(paths.powers))
        at_probes = paths.scaled(probed.values)
        cross, variance = posterior.diffuse_error()
        variance = variance + posterior.gain_error(cross, at_probes)
        if directions_known:
            return variance

        # What a turn of a path changes in the channel, less what the estimate would follow of it.
        turned = posterior.solve(paths.scaled(self._slopes).flatten(2))
        followed = cross @ turned + at_probes @ (posterior.paths.mH @ turned)
        missed = paths.scaled(probed.slopes).flatten(2) - followed
        gains = posterior.gains.repeat(1, 2, 1)
        effect = ((missed.mH @ missed) * (gains.conj() @ gains.mT)).real
        _, information = search.direction_terms(paths, posterior, self._slopes)
        covariance = inverse(2 * information)
        for axis in (1, 2):
            covariance = covariance.repeat_interleave(paths.responses.shape[-1], axis)
        entries = missed.shape[1] * search.measurements.columns
        return variance + (covariance * effect).sum((1, 2)) / entries
