import io
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.files.formats import cell_of, channel
from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import open_variables, read_arrays


def load_h(path):
    with open_variables(path) as variables:
        return variables["h"]()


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


def test_what_is_no_array_file(tmp_path):
    (tmp_path / "empty.npz").touch()
    (tmp_path / "text.mat").write_text("# Created by Octave")
    for name, message in [
        ("no.npz", "no such"),
        (".", "no such"),
        ("empty.npz", "is empty"),
        ("text.mat", "-v7"),
    ]:
        with pytest.raises(InputError, match=message):
            load_h(tmp_path / name)


@pytest.mark.parametrize("name", ["h.pt", "h.npz"])
def test_no_pickle_runs(tmp_path, name):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"h": Touch()}, tmp_path / "h.pt")
    np.savez(tmp_path / "h.npz", h=np.array([Touch()]))
    with pytest.raises(InputError, match=r"never loaded|pickled"):
        load_h(tmp_path / name)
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
            load_h(tmp_path / name)
