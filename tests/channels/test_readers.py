import io
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from trihybrid_torch.channels import read_arrays, read_channel
from trihybrid_torch.errors import InputError

MAT = ["v6.mat", "v7.mat", "v73.mat"]


def channel(*shape, seed=0):
    real, imag = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imag


def cell_of(entries, shape):
    cell = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        cell[i] = entry
    return cell.reshape(shape)


@pytest.mark.parametrize("seed", range(8))
def test_any_order_of_axes_reads_back(save, any_format, seed):
    rng = np.random.default_rng(seed)
    letters = ["KMN", "KMNS", "BKMN", "BKMNS"][seed % 4]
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


def test_files_that_matlab_wrote_read_as_scipy_reads_them():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    paths = [
        p
        for kind in ("complex", "3dmatrix", "multi", "minus")
        for p in folder.glob(f"test{kind}_[67]*")
    ]
    if not paths:
        pytest.skip("this SciPy was installed without its sample files")
    for path in paths:
        expected = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
        np.testing.assert_equal(read_arrays(path), expected)
    hdf5, level5 = (read_arrays(folder / f"test{x}_7.4_GLNX86.mat") for x in ("hdf5", "double"))
    np.testing.assert_equal(hdf5, level5)


@pytest.mark.parametrize("name", ["plain.npz", "v6.mat", "v7.mat"])
def test_other_variables_do_no_harm(save, name):
    h = channel(2, 2, 3)
    path = save(name, note="text", options={"a": 1}, h=h)
    np.testing.assert_equal(read_arrays(path), {"h": h})
    with pytest.raises(InputError, match=r"'options' is (pickled|a struct)"):
        read_channel(path, key="options")


def test_unusual_but_sound_arrays(tmp_path, save):
    h = channel(2, 2, 3)
    np.testing.assert_array_equal(read_channel(save("one.npy", h=h.astype(">c16"))), h)
    np.testing.assert_array_equal(read_channel(save("one.npy", h=h.real)), h.real + 0j)
    torch.save(torch.tensor(h, requires_grad=True).conj(), tmp_path / "bare.pth")
    np.testing.assert_array_equal(read_channel(tmp_path / "bare.pth"), h.conj())


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"a": channel(2, 2, 3), "b": 1}, {}, "no 'h', only a, b"),
        ({"h": channel(2, 2, 3)}, {"key": "g"}, "no 'g', only h"),
        ({"h": channel(2, 3)}, {}, "each of its 2 axes"),
        ({"h": channel(4, 100, 3)}, {}, "such as MNK"),
        ({"h": channel(2, 2, 3)}, {"axes": "KMNS"}, "each of its 3 axes"),
        ({"h": channel(2, 2, 3)}, {"axes": "KKN"}, "once each"),
        ({"h": channel(2, 2, 3)}, {"states": 2}, "states=2"),
        ({"h": channel(2, 2, 3, 4)}, {"states": 2}, "states=2"),
        ({"h": channel(2, 2, 3)}, {"users": 2}, "pool of rays"),
        ({"h": channel(0, 2, 3)}, {}, "empty"),
        ({"h": np.array([[[1, 1, np.inf]]])}, {}, r"inf at index \[0, 0, 2\]"),
    ],
)
def test_mistakes_are_explained(save, arrays, options, message):
    with pytest.raises(InputError, match=f"plain.npz: .*{message}"):
        read_channel(save("plain.npz", **arrays), **options)


def test_what_is_no_channel_file(tmp_path):
    (tmp_path / "empty.npz").touch()
    (tmp_path / "text.mat").write_text("# Created by Octave")
    for name, message in [
        ("no.npz", "no such"),
        (".", "no such"),
        ("empty.npz", "is empty"),
        ("text.mat", "-v7"),
    ]:
        with pytest.raises(InputError, match=message):
            read_channel(tmp_path / name)


@pytest.mark.parametrize("name", ["h.pt", "h.npz"])
def test_no_pickle_runs(tmp_path, name):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"h": Touch()}, tmp_path / "h.pt")
    np.savez(tmp_path / "h.npz", h=np.array([Touch()]))
    with pytest.raises(InputError, match=r"never loaded|pickled"):
        read_channel(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_huge_shape_is_refused_from_its_header(tmp_path, save):
    shape, header = (2**15, 2**15, 2**15), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "h.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.writestr("h.npy", header.getvalue())
    torch.save(torch.ones(1).expand(shape), tmp_path / "h.pt")
    level5 = save("v6.mat", h=cell_of([channel(5, 6, 7)], (1, 1)))
    level5.write_bytes(
        level5.read_bytes().replace(struct.pack("3i", 5, 6, 7), struct.pack("3i", *shape))
    )
    with h5py.File(save("v73.mat"), "r+") as file:
        file.create_dataset("h", shape, "f8", chunks=True).attrs["MATLAB_class"] = b"double"
    for name in "h.npy", "h.npz", "h.pt", "v6.mat", "v73.mat":
        with pytest.raises(InputError, match="passes the limit"):
            read_channel(tmp_path / name)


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
