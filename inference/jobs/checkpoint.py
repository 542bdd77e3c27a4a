"""A folder that keeps each finished task of one job, as plain data."""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...datasets.errors import StorageError, listing
from .. import storage
from ..codec import decode, encode
from ..files import replacing


class Checkpoint:
    """`identity` names what the results depend on; a folder made under another is refused."""

    def __init__(
        self, folder: Path, identity: dict[str, str], load_fit: Callable[[Path], Any] | None
    ) -> None:
        self._folder, self._load_fit = folder.expanduser(), load_fit
        manifest = self._folder / "job.json"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if any(not path.name.startswith(".") for path in self._folder.iterdir()):
                stored = json.loads(manifest.read_text(encoding="utf-8"))
            else:
                stored = identity
                with replacing(manifest) as temporary:
                    temporary.write_text(json.dumps(identity, indent=1), encoding="utf-8")
        except (OSError, ValueError) as error:
            raise StorageError(
                f"{folder} cannot serve as a checkpoint folder ({error}). Give a new or empty one."
            ) from error
        if changed := [name for name in identity if stored.get(name) != identity[name]]:
            raise StorageError(
                f"{folder} holds the checkpoints of another job: it differs in {listing(changed)}. "
                "Use a new folder, or delete this one to start again."
            )

    def write(self, number: int, value: Any) -> None:
        parts: list[Any] = []
        manifest = json.dumps(encode(value, parts, (storage.Storable,)))
        with replacing(self._path(number)) as temporary, zipfile.ZipFile(temporary, "w") as file:
            file.writestr("value.json", manifest)
            for i, part in enumerate(parts):
                if isinstance(part, bytes):
                    file.writestr(f"{i}.bin", part)
                else:
                    with TemporaryDirectory() as scratch:
                        file.write(storage.save(part, Path(scratch, "fit.nc")), f"{i}.nc")

    def read(self, number: int) -> Any:
        """What `write` kept, or None if the task is unfinished or its file is damaged."""
        try:
            with zipfile.ZipFile(self._path(number)) as file:

                def part(i: int) -> Any:
                    if f"{i}.nc" not in file.namelist() or self._load_fit is None:
                        return file.read(f"{i}.bin")
                    with TemporaryDirectory() as scratch:
                        return self._load_fit(Path(file.extract(f"{i}.nc", scratch)))

                return decode(json.loads(file.read("value.json")), part)
        except (OSError, KeyError, zipfile.BadZipFile):
            return None

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:06d}.zip"
