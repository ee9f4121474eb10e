"""The files that a path stands for: itself, or those in a folder or a zip archive."""

import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from urllib.parse import unquote

from adaptree.tables.base import Notify, TableError, labelling_errors, listed
from adaptree.tables.source import Location, Source

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
# As for Spark, which writes `_SUCCESS` and `.crc` files beside the data. `_id=1` is a partition.
HIDDEN = re.compile(r"\.|_[^=]*$|~\$")
DOCUMENT = re.compile(r"readme|licen[cs]e|.*\.(md|names|pdf|html?|docx?|png|jpe?g)$", re.IGNORECASE)
COMPRESSION_SUFFIX = re.compile(r"\.(gz|bz2|xz)$")
NO_PARTITION_VALUE = "__HIVE_DEFAULT_PARTITION__"


def open_sources(path: str, notify: Notify) -> Iterator[Source]:
    """Open each file in turn. The caller closes them."""
    archive, inside = _split_at_archive(path)
    for location in _in_folder(path, notify) if _is_folder(path) else [Location(archive)]:
        with labelling_errors(location.label):
            source = Source(location)
            if not (members := _in_archive(source, inside, notify)) and inside:
                source.close()
                raise TableError(f"it is not a zip archive, so it has no file {inside}.")
        if not members:
            yield source
        for member in members:
            with labelling_errors(member.label):
                source = Source(member)
            yield source


def _is_folder(path: str) -> bool:
    return path != "-" and os.path.isdir(path)


def _split_at_archive(path: str) -> tuple[str, str]:
    """`data.zip/2024/a.csv` names a file in an archive."""
    for parent in PurePath(path).parents:
        if os.path.isfile(parent):
            return str(parent), PurePath(path).relative_to(parent).as_posix()
    return path, ""


def _in_folder(folder: str, notify: Notify) -> list[Location]:
    def refuse(error: OSError) -> None:
        raise error

    with labelling_errors(folder):
        if os.path.isdir(Path(folder, "_delta_log")):
            raise TableError("it is a Delta table, whose files may hold deleted rows. Export it.")
        try:
            walk = os.walk(folder, onerror=refuse)
            files = (Path(parent, name) for parent, _, names in walk for name in names)
            names = (file.relative_to(folder).as_posix() for file in files)
            sizes = {name: os.path.getsize(Path(folder, name)) for name in filter(_is_shown, names)}
        except OSError as error:
            raise TableError(f"{error.filename} cannot be opened: {error.strerror}.") from None
        chosen = _data_files(sizes, folder, notify)
    return [Location(os.path.join(folder, name), None, _partition(name)) for name in chosen]


def _in_archive(source: Source, inside: str, notify: Notify) -> list[Location]:
    """The members to read, and none if it is no archive. A workbook is a zip file too."""
    if not source.head.startswith(ZIP_MAGIC):
        return []
    whole, outer = source.whole, source.location
    source.close()
    try:
        archive = zipfile.ZipFile(whole if isinstance(whole, Path) else io.BytesIO(whole))
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise TableError("it is a damaged workbook or zip archive.") from None
    members = {member.filename: member for member in archive.infolist() if not member.is_dir()}
    if WORKBOOK_PARTS & members.keys():
        archive.close()
        return []
    wanted = (name for name in members if not inside or f"{name}/".startswith(f"{inside}/"))
    sizes = {name: members[name].file_size for name in filter(_is_shown, wanted)}
    if inside and not sizes:
        raise TableError(f"it has no file {inside}, only {listed(list(members))}.")
    return [
        Location(outer.path, (archive, members[name]), {**outer.partition, **_partition(name)})
        for name in _data_files(sizes, outer.label, notify)
    ]


def _is_shown(name: str) -> bool:
    return not any(map(HIDDEN.match, name.split("/")))


def _data_files(sizes: Mapping[str, int], label: str, notify: Notify) -> list[str]:
    """The files of the type that fills the most bytes, with `part-2` before `part-10`."""
    if not sizes:
        raise TableError("it is a folder or an archive with no file to read.")
    names = [name for name in sizes if not DOCUMENT.match(PurePath(name).name)] or list(sizes)
    totals: Counter[str] = Counter()
    for name in sorted(names):
        totals[_extension(name)] += sizes[name]
    main = totals.most_common(1)[0][0]
    chosen = [name for name in names if _extension(name) == main]
    if others := sorted(sizes.keys() - chosen):
        notify(f"Skipped {listed(others)} in {label}: only its {main or 'data'} files are read.")
    return sorted(chosen, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(30), name), name))


def _extension(name: str) -> str:
    suffix = PurePath(COMPRESSION_SUFFIX.sub("", name.lower())).suffix
    return "" if suffix[1:].isdecimal() else suffix


def _partition(name: str) -> dict[str, str | None]:
    """Spark's `partitionBy` moves a column into the names of folders, such as `shop=north`."""
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder[1:])
    return {
        unquote(key): None if text == NO_PARTITION_VALUE else unquote(text) for key, text in pairs
    }
