import numpy as np
import pytest
import torch

from tests.files.formats import MAT, cell_of, channel, structs_of
from trihybrid_torch.channels import random_rays, read_arrays, read_channel, save_rays
from trihybrid_torch.errors import InputError


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_axes_reads_back(save, any_format, seed):
    rng = np.random.default_rng(seed)
    letters = ["KMN", "KMNS", "BKMN", "BKMNS", "CKMN", "BCKMNS"][seed % 6]
    h = channel(*rng.integers(1, 5, len(letters))).astype(rng.choice(["complex64", "complex128"]))
    order = rng.permutation(len(letters))
    path = save(any_format, h=h.transpose(order))
    read = read_channel(path, axes="".join(letters[i] for i in order))
    np.testing.assert_array_equal(read.numpy(), h, strict=True)


@pytest.mark.parametrize("name", ["H", "my_channel"])
def test_the_variable_is_found_without_settings(save, any_format, name):
    h = channel(3, 2, 5, 4)
    np.testing.assert_array_equal(read_channel(save(any_format, **{name: h})), h)


@pytest.mark.parametrize("name", MAT)
@pytest.mark.parametrize("shape", [(1, 3), (3, 1)])
def test_a_cell_of_users_with_different_antennas(save, name, shape):
    h, rows = channel(3, 4, 5, 2), [2, 4, 1]
    matrices = [np.hstack(list(h[k, :m].transpose(1, 0, 2))) for k, m in enumerate(rows)]
    read = read_channel(save(name, H=cell_of(matrices, shape), other=np.eye(2)), states=2)
    h[0, 2:] = h[2, 1:] = 0
    np.testing.assert_array_equal(read, h)


@pytest.mark.parametrize("name", MAT)
def test_a_cell_of_many_cells(save, name):
    h = channel(2, 3, 2, 5)
    path = save(name, H=cell_of([h[b, k].T for k in range(3) for b in range(2)], (3, 2)))
    np.testing.assert_array_equal(read_channel(path, axes="k,b,n,m"), h)
    with pytest.raises(InputError, match="which way the users run"):
        read_channel(path)


@pytest.mark.parametrize("name", MAT)
@pytest.mark.parametrize("second", [channel(2, 6), np.zeros((0, 0)), channel(2, 5, 2)])
def test_a_cell_entry_that_does_not_fit_is_named(save, name, second):
    with pytest.raises(InputError, match=r"'H\{2\}' is"):
        read_channel(save(name, H=cell_of([channel(2, 5), second], (1, 2))))


def test_axes_of_length_one_may_be_absent(save):
    h = channel(2, 5)
    np.testing.assert_array_equal(read_channel(save("v7.mat", h=h), axes="MNK"), h[None])
    np.testing.assert_array_equal(read_channel(save("one.npy", h=h), axes="KN"), h[:, None])


@pytest.mark.parametrize("name", ["plain.npz", "v6.mat", "v7.mat"])
def test_other_variables_do_no_harm(save, name):
    h = channel(2, 2, 3)
    path = save(name, note="text", options={"a": "text"}, h=h)
    np.testing.assert_equal(read_arrays(path), {"h": h})
    with pytest.raises(InputError, match=r"'options' is pickled|options\.a"):
        read_channel(path, key="options")


@pytest.mark.parametrize("name", MAT)
def test_a_key_reaches_into_structs_and_cells(save, name):
    h, g = channel(3, 2, 4), channel(4, 3, seed=1)
    choices = cell_of([g, "text", cell_of(list(h), (1, 3)), 2 * g], (2, 2))
    path = save(name, run={"H": h, "snr": 3.0}, users=structs_of(g=list(h)), all=choices)
    for key in None, "run", "run.H", "/run/h", "users.g", "all{2}", "all{2, 1}":
        np.testing.assert_array_equal(read_channel(path, key=key), h)
    np.testing.assert_array_equal(read_channel(path, key="all{4}", axes="NK"), 2 * g.T[:, None])
    for key, message in [
        ("all", "which way the users run.*\\n.*'channel.key=all{1}'"),
        ("all{0}", "no entry"),
        ("all{3,1}", "no entry"),
        ("all{1,2}", "is text"),
        ("run.H{1}", "no cell"),
    ]:
        with pytest.raises(InputError, match=message.replace("{", "[{]")):
            read_channel(path, key=key)


def test_rays_in_a_struct(tmp_path, save):
    rays = random_rays(users=2, tx_array=(2, 2))
    save_rays(rays, tmp_path / "rays.npz")
    struct = dict(np.load(tmp_path / "rays.npz"))
    assert torch.equal(read_channel(save("v7.mat", rays=struct)).gain, rays.gain)
    assert torch.equal(read_channel(save("v7.mat", a=struct, b=struct), key="b").gain, rays.gain)


@pytest.mark.filterwarnings("error")
def test_axes_of_length_one_are_dropped_only_where_they_do_not_fit(save):
    h = channel(3, 2, 8)
    path = save("one.npy", h=h.reshape(1, 3, 2, 1, 8, 1, 1))
    with pytest.warns(UserWarning, match="read as KMN without"):
        np.testing.assert_array_equal(read_channel(path), h)
    np.testing.assert_array_equal(read_channel(path, axes="KCN"), h.swapaxes(0, 1)[:, :, None])
    with pytest.raises(InputError, match="its 3 axes that are longer than 1"):
        read_channel(path, axes="KMNS")
    assert read_channel(save("one.npy", h=h[:, None])).shape == (3, 1, 2, 8)


@pytest.mark.filterwarnings("ignore:.*without its axes")
@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("small/channel.h5", {}, (2, 1, 8)),
        ("small/sionna_7d.npy", {}, (3, 2, 8)),
        ("small/ragged_cell.mat", {"key": "H{2}", "axes": "NK"}, (2, 1, 16)),
        ("small/subcarriers_last.npy", {"axes": "KMNC"}, (4, 2, 2, 8)),
        ("real/ch_isac.mat", {"key": "H_total{3}", "axes": "NK"}, (4, 1, 64)),
    ],
)
def test_files_that_users_brought(shared, name, options, shape):
    assert read_channel(shared / "files" / name, **options).shape == shape


def test_unusual_but_sound_arrays(tmp_path, save):
    h = channel(2, 2, 3)
    np.testing.assert_array_equal(read_channel(save("one.npy", h=h.astype(">c16"))), h)
    np.testing.assert_array_equal(
        read_channel(save("one.npy", h=h.real), parts="none"), h.real + 0j
    )
    torch.save(torch.tensor(h, requires_grad=True).conj(), tmp_path / "bare.pth")
    np.testing.assert_array_equal(read_channel(tmp_path / "bare.pth"), h.conj())


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"a": channel(2, 2, 3), "b": 1}, {}, "no 'h', only a, b"),
        ({"h": channel(2, 2, 3)}, {"key": "g"}, "no 'g', only h"),
        ({"h": channel(2, 3)}, {}, "each of its 2 axes"),
        ({"h": channel(4, 100, 3)}, {}, "such as MNK"),
        ({"h": channel(5, 3, 2, 8)}, {}, "such as BKMN"),
        ({"h": channel(2, 2, 3)}, {"axes": "KMNS"}, "each of its 3 axes"),
        ({"h": channel(2, 2, 3)}, {"axes": "KKN"}, "once each"),
        ({"h": channel(2, 2, 3)}, {"states": 2}, "states=2"),
        ({"h": channel(2, 2, 3, 4)}, {"states": 2}, "states=2"),
        ({"h": channel(2, 2, 3)}, {"users": 2}, "pool of rays"),
        ({"h": channel(0, 2, 3)}, {}, "empty"),
        ({"h": np.array([[[1, 1j, np.inf]]])}, {}, r"inf.* at index \[0, 0, 2\]"),
    ],
)
def test_mistakes_are_explained(save, arrays, options, message):
    with pytest.raises(InputError, match=f"plain.npz: .*{message}"):
        read_channel(save("plain.npz", **arrays), **options)


def test_a_damaged_file_gives_a_message(save, any_format):
    h, rng = channel(2, 2, 3), np.random.default_rng(0)
    path = save(any_format, h=cell_of(list(h), (1, 2)) if any_format in MAT else h)
    sound = path.read_bytes()
    for length in rng.integers(len(sound) - 8, size=20):
        path.write_bytes(sound[:length])
        with pytest.raises(InputError, match=any_format):
            read_channel(path)
    for place in rng.integers(len(sound), size=150):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            read = read_channel(path)
        except InputError as error:
            assert any_format in str(error)
        else:
            if any_format in ("plain.npz", "packed.npz", "v7.mat"):  # These have checksums.
                np.testing.assert_array_equal(read, h)
