"""Writing a store so that it is never seen half done."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from dask_cec._errors import StoreUnreachableError
from dask_cec._store import io
from dask_cec._store.coded.layout import CODED_VERSION
from dask_cec._store.format import (
    GENERATION,
    METADATA,
    group,
    manifest_copy_key,
    marker_key,
    new_generation,
)
from dask_cec._store.location import Location
from dask_cec._store.manifests import (
    check_version,
    has_only_generations,
    require_visible,
    root_record,
)

# The root's record while a new store is being written.
_UNFINISHED = {"format_version": CODED_VERSION, "complete": False}


class Draft:
    """A new generation in a store. Until `publish`, whatever was there stays as it is."""

    def __init__(self, location: Location, *, overwrite: bool) -> None:
        self.location = location
        self.generation = new_generation()
        self._was_vacant = _is_vacant(location, overwrite=overwrite)
        # Whether a write of the manifest that gave no answer may yet take effect.
        self._commit_may_land = False
        folder = location.folder
        ancestry = (folder, *folder.parents) if folder else ()
        # Those that writing will make, and so `discard` is to remove.
        self._new_folders = [path for path in ancestry if not path.exists()]

    def begin(self) -> None:
        """Make the generation's folders, and with them the marker that lets stripes be written."""
        if self._was_vacant:
            # So that what an interruption leaves is recognised, and can be overwritten.
            io.write(self.location, {METADATA: group(_UNFINISHED)})
        folders = [self.generation, f"{self.generation}/shards"]
        io.write(self.location, {f"{folder}/{METADATA}": group() for folder in folders})

    def publish(self, manifest: Mapping[str, Any]) -> None:
        """Commit: make this generation the store's matrix, in one write."""
        require_visible(self.location, self.generation)
        if self.location.folder is None:
            io.write(self.location, {manifest_copy_key(self.generation): group(manifest)})
        self._commit_may_land = True
        try:
            io.write(self.location, {METADATA: group(manifest)})
        except StoreUnreachableError:
            # A folder's write is over once it fails. A server may go on after it hangs up.
            self._commit_may_land = self.location.folder is None
            raise

    def remove_older(self) -> None:
        """Remove every other generation that can be, and then raise if any remains."""
        failures = []
        for name in io.children(self.location, ""):
            if GENERATION.fullmatch(name) and name != self.generation:
                try:
                    self._remove(name)
                except StoreUnreachableError as error:
                    failures.append(error)
        if failures:
            raise failures[0]

    def _remove(self, generation: str) -> None:
        folder = self.location.folder
        if folder is not None and (folder / generation).is_symlink():
            raise StoreUnreachableError(
                f"{generation} in {self.location} is a link, and another store may use what it "
                "points to. Remove it yourself."
            )
        # The marker first: readers then see a replaced store, not a damaged one.
        io.delete(self.location, marker_key(generation))
        io.delete_folder(self.location, generation)

    def withdraw(self) -> bool:
        """Stop any further stripe from being written. False if the commit went through."""
        record = root_record(self.location)
        if record is not None and record.get("generation") == self.generation:
            return False
        if self._commit_may_land:
            raise StoreUnreachableError(
                f"Its last write to {self.location} may yet take effect, so they are kept. The "
                "next encode with overwrite=True removes whatever is not in use."
            )
        io.delete(self.location, marker_key(self.generation))
        return True

    def discard(self) -> None:
        """Remove all that this draft made. Call it after `withdraw`, once writers have ended."""
        io.delete_folder(self.location, self.generation)
        # Somebody else may have written there since.
        if self._was_vacant and root_record(self.location) == _UNFINISHED:
            io.delete(self.location, METADATA)
        with suppress(OSError):
            for folder in self._new_folders:
                folder.rmdir()


def _is_vacant(location: Location, *, overwrite: bool) -> bool:
    """Return whether nothing is there. Raise if something is that may not be replaced."""
    if location.folder is not None and location.folder.is_file():
        raise FileExistsError(f"{location} is a file, not a coded store. Choose another path.")
    with location.guard("open"):
        read_only = location.writer.read_only
    if read_only:
        raise ValueError(f"{location} is read-only; encode needs a store that it can write.")
    record = root_record(location)
    if record is None:
        names = io.children(location, "")
        if not names:
            return True
        if not has_only_generations(names):
            raise FileExistsError(
                f"{location} exists and is not a coded store, so not even overwrite=True replaces "
                "it. Choose another path, or remove it yourself."
            )
        record = _UNFINISHED  # its manifest is lost or damaged
    if not overwrite:
        remedy = "Pass overwrite=True to replace it"
        if record.get("complete"):
            raise FileExistsError(
                f"{location} already holds a coded matrix. {remedy}, or call open_coded to use it."
            )
        raise FileExistsError(f"{location} already holds an unfinished encode. {remedy}.")
    check_version(location, record)
    return False
