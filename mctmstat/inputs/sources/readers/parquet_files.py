"""Which Parquet files a path, a pattern or a list means, and the columns that their folders give them."""

import glob
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from mctmstat.core.errors import MctmError

TEXT_SUFFIXES = {".csv", ".tsv", ".txt"}
PARQUET_SUFFIXES = {".parquet", ".parq", ".pq"}
BOOLEANS = {"true": True, "false": False, "True": True, "False": False}  # as a folder's name spells them
NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
# Such a table keeps the files of its old versions beside the current ones.
VERSIONED_TABLES = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


def find_files(data: Any) -> dict[Path, dict[str, str]]:
    """Each file, with the keys of the folders below the one given, as `year=2013/` has the key year."""
    if isinstance(data, list | tuple):
        paths = [Path(file).expanduser().absolute() for file in data]
        root = Path(os.path.commonpath([path if path.is_dir() else path.parent for path in paths]))
    else:
        path = Path(data).expanduser().absolute()
        paths = [path]
        root = path if path.is_dir() else path.parent
        if not path.exists() and glob.has_magic(str(path)):
            paths = [Path(file) for file in sorted(glob.glob(str(path), recursive=True))] or paths
            root = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
            paths = [file for file in paths if not _is_hidden(file.relative_to(root))]

    _check_not_versioned(root)
    files = [file for path in paths for file in _files_at(path)]
    if not files:
        raise MctmError(f"The folder {str(root)!r} has no Parquet files.")
    return {file: _keys(file.relative_to(root)) for file in files}


def _files_at(path: Path) -> list[Path]:
    if path.suffix not in PARQUET_SUFFIXES and TEXT_SUFFIXES & set(path.suffixes) and not path.is_dir():
        raise MctmError(
            f"A path must be Parquet. For CSV pass lambda: pd.read_csv({str(path)!r}, chunksize=100_000)."
        )
    if not path.exists():
        raise MctmError(f"There is no Parquet file or folder {str(path)!r}.")
    if not path.is_dir():
        return [path]
    files = []
    for folder, folders, names in os.walk(path, followlinks=True):
        _check_not_versioned(Path(folder))
        folders[:] = [name for name in folders if not _is_hidden(Path(name))]
        files += [Path(folder, name) for name in names if not _is_hidden(Path(name))]
    return sorted(files, key=str)


def _is_hidden(relative: Path) -> bool:
    """Writers leave their own records under such names. A partition's key may start so too."""
    return any(part.startswith(("_", ".")) and "=" not in part for part in relative.parts)


def _check_not_versioned(folder: Path) -> None:
    for pattern, name in VERSIONED_TABLES.items():
        if any(folder.glob(pattern)):
            raise MctmError(
                f"{str(folder)!r} has {pattern}, so it is a {name} table, whose files include deleted rows "
                "and old versions. Read it with that format's own library, and pass a function that returns "
                "its batches."
            )


def _keys(relative: Path) -> dict[str, str]:
    pairs = [folder.partition("=") for folder in relative.parts[:-1] if "=" in folder]
    return {unquote(name): unquote(value) for name, _, value in pairs}


def key_values(texts: set[str], was_text: bool) -> dict[str, Any]:
    """One key's values by their spellings. They are booleans or numbers only if all of them are."""
    spelt = texts - {NULL_KEY}
    found: dict[str, Any] = {text: text for text in spelt}
    if spelt <= set(BOOLEANS):
        found = {text: BOOLEANS[text] for text in spelt}
    elif all(re.fullmatch(r"[-+]?\d+", text) for text in spelt):
        found = {text: int(text) for text in spelt}
    elif pd.to_numeric(pd.Series(list(spelt)), errors="coerce").notna().all():
        found = {text: float(text) for text in spelt}
    is_respelt = any(re.match(r"[-+]?0\d", text) for text in spelt)  # as a postcode or a month is
    if (was_text and is_respelt) or len(set(found.values())) < len(found):
        found = {text: text for text in spelt}
    return found | {NULL_KEY: None}
