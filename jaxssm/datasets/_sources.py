"""Where a data set's file is: in the package, or at a pinned public address."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from jaxssm._extras import require

SERVER = "https://raw.githubusercontent.com"


class Shipped(NamedTuple):
    file: str

    def locate(self) -> Path:
        return Path(__file__).parent / "files" / self.file


class Download(NamedTuple):
    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def url(self) -> str:
        return f"{SERVER}/{self.repository}/{self.commit}/{self.path}"

    def locate(self) -> Path:
        """The checked local copy, downloaded if there is none."""
        chosen = os.environ.get("JAXSSM_DATA")
        folder = Path(chosen).expanduser() if chosen else Path(require("pooch", "data").os_cache("jaxssm"))
        file = folder / self.path.rpartition("/")[2]
        if file.is_file():
            if hashlib.sha256(file.read_bytes()).hexdigest() == self.sha256:
                return file
            if chosen:  # the user's own file is never overwritten
                raise ValueError(
                    f"{file} is not the expected file: its SHA-256 hash should be {self.sha256}. Delete it, "
                    f"or replace it with {self.url}"
                )
        pooch = require("pooch", "data")
        try:
            pooch.retrieve(self.url, f"sha256:{self.sha256}", fname=file.name, path=folder)
        except (OSError, ValueError) as error:
            raise OSError(
                f"Could not download {file.name}. Fetch {self.url} some other way and save it as {file}, or "
                f"set JAXSSM_DATA to a folder that holds it. The cause was: {error}"
            ) from error
        return file
