"""Files laid out as MATLAB saves them: at least two axes, no trailing ones, columns first."""

import h5py
import numpy as np
import scipy.io


def as_matlab(array):
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def save_v7(path, arrays, compressed=True):
    variables = {name: as_matlab(array) for name, array in arrays.items()}
    scipy.io.savemat(path, variables | {"note": "text"}, do_compression=compressed)


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.ascontiguousarray(as_matlab(array).T)
            part = stored.real.dtype
            if stored.dtype.kind == "c":
                stored = stored.view([("real", part), ("imag", part)])
            dataset = file.create_dataset(name, data=stored, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("single" if part.itemsize == 4 else "double")
        inner = file.create_dataset("#refs#/a", data=[[1.0]])
        file.create_dataset("cell", data=[[inner.ref]], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")
