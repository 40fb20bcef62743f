"""A run's further outputs. Those named ``views/...`` are many and small, and share one tar file."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from gpuloc.core.errors import GpulocError
from gpuloc.formats import tar
from gpuloc.formats.atomic import write_bytes

VIEWS_NAME = "views.tar"


def is_view(name: str) -> bool:
    return name.startswith("views/")


def is_inside(name: str, folder: Path) -> bool:
    """Tell whether a relative name stays inside a folder."""
    return folder.resolve() in (folder / name).resolve().parents


def output_path(folder: Path, name: str) -> Path:
    if not is_inside(name, folder):
        raise GpulocError(f"{name!r} is not inside an output folder.")
    return folder / name


def save_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write outputs by name. Each takes the place of any earlier one."""
    if views := [(name, content) for name, content in files.items() if is_view(name)]:
        tar.append(folder / VIEWS_NAME, views)
    for name, content in files.items():
        if not is_view(name):
            write_bytes(output_path(folder, name), content)


class Views(Mapping[str, bytes]):
    """A folder's views by name: those in its tar file, and any that are files of their own."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        loose = (path.relative_to(folder).as_posix() for path in folder.glob("views/*/[!.]*"))
        self._extents: dict[str, tar.Extent | None] = dict.fromkeys(loose)
        self._extents.update(tar.members(folder / VIEWS_NAME))

    def __getitem__(self, name: str) -> bytes:
        if extent := self._extents[name]:
            return tar.read(self._folder / VIEWS_NAME, extent)
        return (self._folder / name).read_bytes()

    def __contains__(self, name: object) -> bool:
        return name in self._extents

    def __iter__(self) -> Iterator[str]:
        return iter(self._extents)

    def __len__(self) -> int:
        return len(self._extents)
