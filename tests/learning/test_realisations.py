import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from trihybrid_torch import InputError
from trihybrid_torch.channels import channel_matrix, random_rays, save_rays
from trihybrid_torch.learning import ChannelFile, realisations
from trihybrid_torch.learning.realisations import DrawnChannels, split_in_order
from trihybrid_torch.patterns import GaussianBeams


def save_hdf5(path, h):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/h", data=h, compression="gzip", chunks=(1, *h.shape[1:]))


def save_matlab_73(path, h):
    pairs = np.empty(h.T.shape, [("real", "<f4"), ("imag", "<f4")])
    pairs["real"], pairs["imag"] = h.T.real, h.T.imag
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("H", data=pairs).attrs["MATLAB_class"] = np.bytes_("single")


STREAMED = {
    "h.npy": np.save,
    "fortran.npy": lambda path, h: np.save(path, np.asfortranarray(h.astype(">c8"))),
    "h.npz": lambda path, h: np.savez(path, notes=np.arange(3), h=h),
    "h.pt": lambda path, h: torch.save({"h": torch.from_numpy(h)}, path),
    "h.h5": save_hdf5,
    "v73.mat": save_matlab_73,
}
READ_ONCE = {
    "packed.npz": lambda path, h: np.savez_compressed(path, h=h),
    "v5.mat": lambda path, h: scipy.io.savemat(path, {"H": h}),
}


@pytest.fixture(scope="module")
def stored():
    generator = torch.Generator().manual_seed(0)
    return torch.randn(400, 3, 2, 16, 4, dtype=torch.complex64, generator=generator)


@pytest.mark.parametrize("name", [*STREAMED, *READ_ONCE])
def test_realisations_come_whole_and_the_file_is_not_held(name, stored, tmp_path, monkeypatch):
    monkeypatch.setattr(realisations, "MOST_BYTES_KEPT", 0)
    (STREAMED | READ_ONCE)[name](tmp_path / name, stored.numpy())
    tracemalloc.start()
    data = ChannelFile(tmp_path / name)
    picked = torch.stack([data[index] for index in (0, 211, -1)])
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(data) == 400 and torch.equal(picked, stored[[0, 211, -1]])
    assert (peak if name in STREAMED else held) < stored.nbytes / 4
    assert torch.equal(pickle.loads(pickle.dumps(data))[5], stored[5])


def test_the_stored_order_may_be_any(stored, tmp_path):
    np.save(tmp_path / "h.npy", stored[..., 0].permute(2, 3, 0, 1).contiguous())
    assert torch.equal(ChannelFile(tmp_path / "h.npy", "fixed", axes="MNBK")[7], stored[7, ..., 0])


def test_rays_keep_their_realisations(tmp_path):
    rays, beams = random_rays(cells=3, tx_array=(2, 2)), GaussianBeams(4)
    save_rays(rays, tmp_path / "rays.npz")
    h = ChannelFile(tmp_path / "rays.npz", pattern=beams)[1]
    assert (h - channel_matrix(rays, beams)[1]).norm() < 1e-4 * h.norm()


def test_bad_files_are_refused_with_their_cause(stored, tmp_path):
    path, h = tmp_path / "h.npy", stored[:4].clone()
    h[2, 0, 0, 0, 0] = torch.nan
    np.save(path, h)
    with pytest.raises(InputError, match="realisation 2"):
        ChannelFile(path)[2]
    with pytest.raises(InputError, match="use antenna=states"):
        ChannelFile(path, "fixed")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        ChannelFile(path)
    np.save(path, h[0])
    with pytest.raises(InputError, match="one realisation"):
        ChannelFile(path)


def test_a_split_keeps_the_order_and_shares_nothing():
    parts = split_in_order(range(10), [0.7, 0.2, 0.1])
    assert [list(part.indices) for part in parts] == [[0, 1, 2, 3, 4, 5, 6], [7, 8], [9]]
    with pytest.raises(InputError, match="add up to 1"):
        split_in_order(range(10), [0.7, 0.2, 0.2])


def test_varied_users_are_new_but_repeatable_and_about_as_strong():
    pool = random_rays(users=8, tx_array=(2, 2))
    plain, varied, again = (
        torch.stack(
            DrawnChannels(pool, 2, range(40), False, GaussianBeams(4), None, x).__getitems__(
                [*range(40)]
            )
        )
        for x in (False, True, True)
    )
    assert torch.equal(varied, again) and (varied - plain).norm() > plain.norm() / 2
    assert 0.8 < varied.norm() / plain.norm() < 1.3
