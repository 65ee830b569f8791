"""Files in a format that is not read, and the line that converts each."""

from pathlib import Path

from torchstar.errors import InputError

_SEVERAL = "with an argument for each array"
_NPY = ("a NumPy .npy file, which holds one array", "NAME=numpy.load({path!r})")
_TORCH = ("a PyTorch file", "NAME=torch.load({path!r}).numpy(force=True)")
_PICKLE = ("a Python pickle", "NAME=pickle.loads(pathlib.Path({path!r}).read_bytes())")
_SAFETENSORS = ("a safetensors file", "**safetensors.numpy.load_file({path!r})")
_TORCH_MAGIC = b"\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19"  # of its format before version 1.6
_PICKLES = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
HDF5 = b"\x89HDF\r\n\x1a\n"


def _conversion(path: Path, kind: str, arguments: str) -> InputError:
    line = f"numpy.savez('arrays.npz', {arguments.format(path=str(path))})"
    return InputError(
        f"this is {kind}; give a .npz or .mat file with all the arrays by name. In Python, "
        f"{_SEVERAL}: {line}"
    )


def refuse_foreign_arrays(path: Path, head: bytes) -> None:
    """Refuse an array format that is not read. `head` holds the file's first bytes."""
    if head.startswith(b"\x93NUMPY"):
        raise _conversion(path, *_NPY)
    if (head.startswith(b"PK") and b"/data.pkl" in head[:400]) or _TORCH_MAGIC in head[:32]:
        raise _conversion(path, *_TORCH)
    if head[4:10] == b'\0\0\0\0{"':  # after the length of its header
        raise _conversion(path, *_SAFETENSORS)
    if head.startswith(_PICKLES):
        raise _conversion(path, *_PICKLE)


def text_bytes(path: Path, most: int) -> bytes:
    """Up to `most` bytes of a file whose name makes us expect text. An array file is refused."""
    try:
        with path.open("rb") as file:
            head = file.read(most)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    refuse_foreign_arrays(path, head)
    if head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI"):
        raise InputError("this is a MAT-file; give it a name that ends in .mat")
    if head.startswith(b"PK") and b".npy" in head[:400]:
        raise InputError("this is a NumPy archive; give it a name that ends in .npz")
    if head.startswith(HDF5):
        raise _conversion(path, "an HDF5 file", "NAME=h5py.File({path!r})['DATASET'][()]")
    return head
