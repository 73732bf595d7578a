"""The formats that we read, and telling which one a file has."""

import gzip
import mimetypes
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ._array_files import envi, hdf5, matlab, mrc, netcdf, nifti, npy, pytorch, tiff, zarr_store
from ._array_files.contents import Opener
from ._frames.video import is_video
from ._pictures import IMAGE_SUFFIXES
from ._tables import delimited, excel, parquet

_START_BYTES = 1 << 16

Test = Callable[[Path, bytes], bool]


class Format(NamedTuple):
    name: str
    suffixes: Sequence[str]
    recognises: Test  # given the file's first bytes
    open: Opener | None = None  # for arrays and tables


def _starts(*signatures: bytes) -> Test:
    return lambda _, start: start.startswith(signatures)


def _zip_with(pattern: str) -> Test:
    def test(path: Path, start: bytes) -> bool:
        if start.startswith(b"PK"):
            with (
                suppress(zipfile.BadZipFile, ValueError, NotImplementedError),
                zipfile.ZipFile(path) as archive,
            ):
                return any(re.fullmatch(pattern, name) for name in archive.namelist())
        return False

    return test


def _unzipped(path: Path, start: bytes) -> bytes:
    if start.startswith(b"\x1f\x8b"):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
            return file.read(1024)
    return start


def _is_hdf5(_: Path, start: bytes) -> bool:
    """The signature may follow a block of the user's own."""
    return any(start.startswith(b"\x89HDF", at) for at in (0, *(512 << k for k in range(7))))


def _is_netcdf(path: Path, start: bytes) -> bool:
    named = path.suffix.lower() in NETCDF.suffixes
    fourth = _is_hdf5(path, start) and (named or b"_NCProperties" in start)
    return fourth or start.startswith((b"CDF\1", b"CDF\2", b"CDF\5"))


def _is_matlab(path: Path, start: bytes) -> bool:
    named = path.suffix.lower() == ".mat" and _is_hdf5(path, start)
    return named or (start.startswith(b"MATLAB ") and start[126:128] in (b"IM", b"MI"))


def _is_nifti(path: Path, start: bytes) -> bool:
    start = _unzipped(path, start)
    if start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0":
        return True
    if not (header := nifti.other_of_pair(path, ".hdr")):
        return False
    with suppress(OSError), header.open("rb") as file:  # it starts with its size
        size = _unzipped(header, file.read(4))[:4]
        return any(int.from_bytes(order) in (348, 540) for order in (size, size[::-1]))
    return False


def _is_envi(path: Path, _: bytes) -> bool:
    header = envi.header_of(path)
    return header is not None and (
        header == path or envi.unzipped_name(path).suffix.lower() in envi.DATA_SUFFIXES
    )


def _is_picture(_: Path, start: bytes) -> bool:
    signatures = rb"\x89PNG|\xff\xd8\xff|RIFF....WEBP|BM....\0\0\0\0|P[1-6]\s+[#\d]"
    return bool(re.match(signatures, start, re.DOTALL))


def _is_xls(_: Path, start: bytes) -> bool:
    return start.startswith(b"\xd0\xcf\x11\xe0") and b"\x09\x08\x10\x00\x00\x06\x05\x00" in start


NETCDF = Format("NetCDF", (".nc", ".nc4", ".cdf"), _is_netcdf, netcdf.open_netcdf)
TIFF = Format("TIFF", tiff.SUFFIXES, _starts(*tiff.SIGNATURES), tiff.open_tiff)
PICTURE = Format("images", sorted(IMAGE_SUFFIXES - set(tiff.SUFFIXES)), _is_picture)
VIDEO = Format(
    "video",
    (".mp4", ".mkv", ".mov", ".avi", ".webm", ".m4v", ".mpg", ".ts", ".gif", ".mjpeg", ".mjpg"),
    lambda path, start: not _foreign(start) and is_video(path),
)
FOLDER = Format("folders of frames", (), lambda path, _: path.is_dir())
ZARR = Format(
    "Zarr",
    (),
    lambda path, _: any((path / name).exists() for name in zarr_store.MARKERS),
    zarr_store.open_zarr,
)
# In the order in which contents are tried: the formats without a signature come last.
FORMATS = (
    ZARR,
    FOLDER,
    Format("NumPy", (".npy",), _starts(b"\x93NUMPY"), npy.open_npy),
    Format("NumPy", (".npz",), _zip_with(r".*\.npy"), npy.open_npz),
    Format("PyTorch", (".pt", ".pth"), _zip_with(r".*/data\.pkl"), pytorch.open_torch),
    Format("MATLAB", (".mat",), _is_matlab, matlab.open_matlab),
    NETCDF,
    Format("HDF5", (".h5", ".hdf5", ".hdf", ".he5", ".nxs"), _is_hdf5, hdf5.open_hdf5),
    TIFF,
    Format("NIfTI", (".nii", ".nii.gz"), _is_nifti, nifti.open_nifti),
    Format(
        "MRC",
        (".mrc", ".mrcs", ".rec", ".st", ".ali"),
        lambda path, start: _unzipped(path, start)[208:212] == b"MAP ",
        mrc.open_mrc,
    ),
    Format("Excel", (".xlsx", ".xlsm"), _zip_with(r"xl/workbook\.xml"), excel.open_xlsx),
    Format("Excel", (".xls",), _is_xls, excel.open_xls),
    Format("Parquet", (".parquet", ".pq"), _starts(b"PAR1"), parquet.open_parquet),
    PICTURE,
    Format("ENVI", (".hdr",), _is_envi, envi.open_envi),
    Format(
        "CSV, TSV and text tables",
        delimited.SUFFIXES,
        lambda path, start: not _foreign(start) and delimited.looks_like_a_table(path),
        delimited.open_delimited,
    ),
    VIDEO,
)
NAMES = ", ".join(dict.fromkeys(kind.name for kind in (VIDEO, FOLDER, PICTURE, *FORMATS)))

_FOREIGN = {
    rb".{128}DICM": "a DICOM image",
    rb"SIMPLE  =": "a FITS file",
    rb"\x0e\x03\x13\x01": "an HDF4 file, which h4toh5 converts",
    rb"GRIB": "a GRIB file",
    rb"NRRD": "an NRRD file",
    rb"ARROW1": "an Arrow or Feather file",
    rb"SQLite format": "an SQLite database",
    rb"%PDF": "a PDF document",
    rb"#\?(RADIANCE|RGBE)": "a Radiance image",
    rb"# Created by Octave": "Octave's text format; save it with -v7",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument file; save it as .xlsx or .csv",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE|html|table)": "HTML or XML",
    rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[-\[{\d])': "JSON",
}
# Our own formats may start with these too, so they are named only when nothing else fits.
_WRAPPERS = {
    rb"PK\x03\x04": "a ZIP archive; unpack it first",
    rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "compressed; unpack it first",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Office document",
    rb"\x80[\x02-\x05]": "a Python pickle",
}


def _foreign(start: bytes, known: dict[bytes, str] = _FOREIGN) -> str | None:
    return next((name for sign, name in known.items() if re.match(sign, start, re.DOTALL)), None)


def identify(path: Path) -> Format:
    """Go by the content, and let the name choose among the formats that it fits.

    A file that fits none is given to the format of its name, whose reader says what is wrong.
    """
    if not path.exists():
        raise ValueError(f"{path} does not exist; check the name")
    if path.is_dir():
        return ZARR if ZARR.recognises(path, b"") else FOLDER
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if not start:
        raise ValueError(f"{path} is empty; copy or save it again")
    named = [kind for kind in FORMATS if path.name.lower().endswith(tuple(kind.suffixes))]
    for kind in [*named, *(kind for kind in FORMATS if kind not in named)]:
        if kind.recognises(path, start):
            return kind
    seeming = _foreign(start)
    is_text = delimited.is_text(path)
    if named and not seeming and (is_text or named[0].suffixes != delimited.SUFFIXES):
        return named[0]
    seeming = seeming or _foreign(start, _WRAPPERS)
    if seeming is None:
        guess = None if named else mimetypes.guess_type(path.name)[0]
        binary = f"of the type {guess}" if guess else "raw or unknown data"
        seeming = "text without a table of numbers" if is_text else binary
    raise ValueError(f"{path} seems to be {seeming}. We read {NAMES}")
