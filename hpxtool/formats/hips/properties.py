"""The file `properties`, which describes a HiPS with one `key = value` on each line."""

from collections.abc import Mapping
from dataclasses import dataclass

from hpxtool.errors import InputError, printable
from hpxtool.io.folders import Folder, FolderFormat

PROPERTIES_PATH = "properties"

_MAX_BYTES = 1 << 20
# The keys that were used before the HiPS standard.
_OLDER_KEYS = {"maxOrder": "hips_order", "format": "hips_tile_format", "coordsys": "hips_frame", "label": "obs_title"}


@dataclass(frozen=True)
class Properties:
    owner: str
    values: Mapping[str, str]

    @classmethod
    def read(cls, folder: Folder) -> "Properties":
        lines = (folder.read(PROPERTIES_PATH, _MAX_BYTES) or b"").splitlines()
        pairs = (line.decode("utf-8-sig", "replace").partition("=") for line in lines)
        values = {key.strip(): value.strip() for key, _, value in pairs}
        return cls(folder.name, {new: values[old] for old, new in _OLDER_KEYS.items() if old in values} | values)

    def text(self, key: str) -> str:
        return self.values.get(key, "")

    def integer(self, key: str) -> int | None:
        try:
            return int(self.text(key)) if self.text(key) else None
        except ValueError:
            raise InputError(f"{self.owner} has {key} = {self.text(key)!r}, which should be a whole number.") from None

    def numbers(self, key: str) -> list[float]:
        """Return the numbers that a key holds, or an empty list if it holds anything else."""
        try:
            return [float(word) for word in self.text(key).split()]
        except ValueError:
            return []

    @property
    def formats(self) -> list[str]:
        return self.text("hips_tile_format").lower().replace(",", " ").split()

    @property
    def is_by_hpxtool(self) -> bool:
        return "hpxtool_column" in self.values


class HipsFolder(FolderFormat):
    """Recognises a HiPS by the content of `properties`, because other programs' folders have files of that name too."""

    def is_at(self, folder: Folder) -> bool:
        return super().is_at(folder) and bool(Properties.read(folder).text("hips_order"))


HIPS_FOLDER = HipsFolder("a HiPS", (PROPERTIES_PATH,))


def properties_file(values: Mapping[str, object]) -> bytes:
    """Return the bytes of the file. Control characters are escaped, so that a value cannot begin a new line."""
    texts = {key: printable(str(value)).strip() for key, value in values.items() if value is not None}
    return "".join(f"{key:20} = {text}\n" for key, text in texts.items() if text).encode()
