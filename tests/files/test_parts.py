"""Real and imaginary parts that are stored apart come back as one complex array."""

import numpy as np
import pytest

from tests.files.formats import MAT, cell_of, channel
from trihybrid_torch.channels import random_rays, read_arrays, read_channel, save_rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.files.precoders import Sizes, read_precoder

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
H = channel(3, 3, 5)


@pytest.mark.parametrize("name", ["plain.npz", "v7.mat", "plain.h5", "torch.pt"])
@pytest.mark.parametrize(
    "names",
    [
        "H_real H_imag",
        "hRe hIm",
        "Hr Hi",
        "real_H imag_H",
        "ReG ImG",
        "real imag",
        "csi_I csi_Q",
        "H_re_dl H_im_dl",
        "channel_real_part channel_imaginary_part",
    ],
)
def test_parts_whose_names_say_so_are_joined(save, name, names):
    real, imaginary = names.split()
    np.testing.assert_array_equal(read_channel(save(name, **{imaginary: H.imag, real: H.real})), H)


@pytest.mark.parametrize("name", MAT)
def test_parts_in_a_struct_or_in_two_cells(save, name):
    np.testing.assert_array_equal(read_channel(save(name, H={"re": H.real, "im": H.imag}, n=1)), H)
    real, imaginary = (cell_of(list(part), (1, 3)) for part in (H.real, H.imag))
    np.testing.assert_array_equal(read_channel(save(name, G_re=real, G_im=imaginary), key="G"), H)


def test_parts_in_a_record_array(save):
    records = np.rec.fromarrays([H.real, H.imag], names="real,imag")
    np.testing.assert_array_equal(read_channel(save("one.npy", h=records)), H)


def test_what_only_looks_like_parts_is_left_alone(save):
    path = save("plain.npz", H_r=H, H_i=2 * H)
    assert set(read_arrays(path)) == {"H_r", "H_i"}
    np.testing.assert_array_equal(read_channel(path, key="H_r"), H)
    with pytest.raises(InputError, match="'H_r' and 'H_i' are named as"):
        read_channel(path)
    np.testing.assert_array_equal(read_channel(save("plain.npz", H=H, h_re=H.imag, h_im=H.real)), H)


def test_the_parts_of_rays_and_of_precoders_are_joined(save, tmp_path):
    rays = random_rays(users=2, tx_array=(2, 2))
    save_rays(rays, tmp_path / "rays.npz")
    arrays = dict(np.load(tmp_path / "rays.npz"))
    gain = arrays.pop("gain")
    path = save("plain.npz", gain_re=gain.real, gain_im=gain.imag, **arrays)
    np.testing.assert_array_equal(read_channel(path).gain, rays.gain)
    f = channel(5, 3)
    found, _ = read_precoder(save("v7.mat", F_real=f.real, F_imag=f.imag), Sizes(3, 3, 5), {})
    np.testing.assert_array_equal(found["f"], f)


@pytest.mark.parametrize(
    ("stored", "parts", "suggested"),
    [
        (np.stack([H.real, H.imag], -1), "last", "last"),
        (np.concatenate([H.real, H.imag], -1), "last", "last"),
        (np.stack([H.real, H.imag]), "first", "1"),
        (np.stack([H.real, H.imag], 1), 2, "2"),
        (np.concatenate([H.real, H.imag]), 1, "last"),
        (np.ascontiguousarray(H).view(float), "interleaved", "last"),
    ],
)
def test_parts_in_one_array_are_questioned_and_joined_by_the_setting(
    save, stored, parts, suggested
):
    path = save("one.npy", h=stored)
    with pytest.warns(UserWarning, match=f"channel.parts={suggested} "):
        read_channel(path)
    np.testing.assert_array_equal(read_channel(path, parts=parts), H)
    np.testing.assert_array_equal(read_channel(path, parts="none").ravel(), stored.ravel())


def test_the_setting_applies_to_each_matrix_of_a_cell(save):
    h = channel(2, 3, 5)
    h[0, 2] = 0
    matrices = [np.vstack([x.real, x.imag]) for x in (h[0, :2], h[1])]
    path = save("v7.mat", H=cell_of(matrices, (1, 2)))
    np.testing.assert_array_equal(read_channel(path, parts="first"), h)


@pytest.mark.parametrize(
    ("stored", "parts"), [(H, "last"), (H.real, "last"), (H.real, 4), (H.real, 0), (H.real, "both")]
)
def test_a_setting_that_does_not_fit_is_refused(save, stored, parts):
    with pytest.raises(InputError, match=r"channel\.parts"):
        read_channel(save("one.npy", h=stored), parts=parts)
