"""Writing a log as a folder of files."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from proxrl_envs._util import checks
from proxrl_envs._util.files import PathLike
from proxrl_envs._util.progress import with_progress
from proxrl_envs.trajectories import Trajectories


def write_shards(folder: PathLike, parts: Sequence[Callable[[], Trajectories]]) -> None:
    """Each part is made when its turn comes. The folder's ending, `.npz` if it has none, is that of its files.

    They appear together, once all are whole. A table's episodes are numbered through all the files.
    """
    target = Path(folder)
    suffix = checks.one_of("the folder's ending", target.suffix.lower() or ".npz", (".npz", ".parquet", ".csv", ".tsv"))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {folder}: the folder {target.parent} does not exist")
    is_new = not target.exists()
    if not is_new and (target.is_file() or any(not each.name.startswith(".") for each in target.iterdir())):
        raise FileExistsError(f"{folder} exists, and old files would mix with the new; remove it, or name a new folder")
    target.mkdir(exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=".", dir=target) as hidden:
            drafts, first = [Path(hidden, f"part-{i:05}{suffix}") for i in range(len(parts))], 0
            for part, draft in with_progress(zip(parts, drafts, strict=True), len(parts), "Writing"):
                first += _write(part(), draft, first)
            for draft in drafts:
                draft.rename(target / draft.name)
    finally:
        if is_new and not any(target.iterdir()):
            target.rmdir()


def _write(data: Trajectories, path: Path, first: int) -> int:
    if path.suffix == ".npz":
        data.save(path)
    else:
        from proxrl_envs.formats.tables import write  # pandas loads only on use

        frame = data.to_table()
        frame["episode"] += first
        write.save(frame, path)
    return len(data)
