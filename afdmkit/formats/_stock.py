"""The stock readers, as a plugin. Those of the array formats only tell one from another."""

from afdmkit._errors import InputError
from afdmkit._plugins import hookimpl
from afdmkit.formats import _sigmf as sigmf
from afdmkit.formats._binary import File
from afdmkit.formats._blue import MidasBlue
from afdmkit.formats._digital_rf import PROPERTIES, open_digital_rf
from afdmkit.formats._hdf5 import open_hdf5
from afdmkit.formats._hdf5_file import is_hdf5
from afdmkit.formats._iq_tar import IqTar
from afdmkit.formats._iq_text import IqText
from afdmkit.formats._limits import damaged
from afdmkit.formats._mat4 import is_mat4, open_mat4
from afdmkit.formats._mat5 import is_mat5, open_mat5
from afdmkit.formats._meta_sink import MetaSink
from afdmkit.formats._numpy import NPY_SIGNATURE, ZIP_SIGNATURES, open_npy, open_npz
from afdmkit.formats._raw import RAW_ADVICE, Raw
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Recording
from afdmkit.formats._sdriq import Sdriq
from afdmkit.formats._tar import is_tar
from afdmkit.formats._wav import Wav


class DigitalRf(Reader):
    """A Digital RF channel: its folder, the folder above, or its drf_properties.h5."""

    has_datasets = True

    def recognises(self) -> bool:
        return not self.head or self.path.name == PROPERTIES

    def open(self) -> Recording:
        return open_digital_rf(self.path.parent if self.head else self.path, self.dataset)


class Sigmf(Reader):
    """Either file of a SigMF pair."""

    suffixes = (sigmf.META, sigmf.DATA)

    def recognises(self) -> bool:
        # raw_type is the way to read samples whose metadata are wrong.
        return self._is_metadata or (self.raw_type is None and bool(sigmf.metadata_of(self.path)))

    def open(self) -> Recording:
        meta = self.path if self._is_metadata else sigmf.metadata_of(self.path)
        if meta is None:
            raise InputError(
                f"{self.path} lacks {self.path.stem}{sigmf.META}. Put that beside it, "
                f"or {RAW_ADVICE}."
            )
        return sigmf.open_pair(meta)

    @property
    def _is_metadata(self) -> bool:
        return self.path.suffix.lower() == sigmf.META


class SigmfArchive(Reader):
    """An uncompressed SigMF archive."""

    suffixes = (sigmf.ARCHIVE,)
    has_datasets = True

    def recognises(self) -> bool:
        return is_tar(self.head)

    def open(self) -> Recording:
        return sigmf.open_archive(_recognised(self, "a SigMF archive"), self.dataset)


class Npy(Reader):
    """One NumPy array."""

    suffixes = (".npy",)

    def recognises(self) -> bool:
        return self.head.startswith(NPY_SIGNATURE)

    def open(self) -> Recording:
        return open_npy(_recognised(self, "a NumPy file"))


class Npz(Reader):
    """An archive of NumPy arrays."""

    suffixes = (".npz",)
    has_datasets = True

    def recognises(self) -> bool:
        return self.head.startswith(ZIP_SIGNATURES)

    def open(self) -> Recording:
        return open_npz(_recognised(self, "a NumPy archive"), self.dataset)


class Matlab(Reader):
    """MATLAB v4 to v7, as Octave, SciPy and Keysight's analysers write it too."""

    suffixes = (".mat",)
    has_datasets = True

    def recognises(self) -> bool:
        return is_mat5(self.head) or is_mat4(self.head) or self._is_octave_text

    def open(self) -> Recording:
        if self._is_octave_text:
            raise InputError(
                f"{self.path} is in Octave's text format. Save it with save -v7 or -hdf5."
            )
        if self.head.startswith(b"MATLAB") and not is_mat5(self.head):
            raise damaged(self.path, "it ends in or just after its MATLAB header")
        file = _recognised(self, "a MATLAB file")
        return (open_mat5 if is_mat5(self.head) else open_mat4)(file, self.dataset)

    @property
    def _is_octave_text(self) -> bool:
        return self.head.startswith(b"# Created by Octave") and not is_hdf5(File.at(self.path))


class Hdf5(Reader):
    """HDF5 from h5py, MATLAB v7.3 or Octave, and ITU-R SM.2117."""

    suffixes = (".h5", ".hdf5")
    has_datasets = True

    def recognises(self) -> bool:
        return is_hdf5(File.at(self.path))

    def open(self) -> Recording:
        return open_hdf5(_recognised(self, "an HDF5 file"), self.dataset)


def _recognised(reader: Reader, kind: str) -> File:
    """The reader's file, unless only the suffix led there."""
    if not reader.recognises():
        raise InputError(
            f"{reader.path} does not start as {kind} does. It is truncated, damaged or "
            f"something else. Save it again or, if it holds raw samples, {RAW_ADVICE}."
        )
    return File.at(reader.path)


@hookimpl
def afdmkit_readers() -> list[type[Reader]]:
    """In the order in which they are asked: metadata beside a file, signatures, then text."""
    described = [DigitalRf, Sigmf, MetaSink]
    signed = [Npy, Npz, Matlab, IqTar, SigmfArchive, Wav, Sdriq, MidasBlue, Hdf5]
    return [*described, *signed, IqText, Raw]
