"""The file formats of a study's results. None holds a date or a version, so two runs give the same bytes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from alignlib.errors import AlignError
from alignlib.paper.model import Model
from alignlib.runtime.files import replacing

FORMATS = "png", "pdf", "svg", "tex"
ASKED_FORMATS = "ALIGNLIB_FORMATS"  # the variable by which `reproduce` sets them, and so changes no cell
FOR_PRINT = {".png": (".pdf", ".svg"), ".csv": (".tex",)}  # the copies that may lie beside a result

_NO_METADATA = {
    ".png": {"Software": None},
    ".pdf": {"Creator": None, "Producer": None, "CreationDate": None},
    ".svg": {"Creator": None, "Date": None},
}
_PRINT_DPI = 300  # what journals ask of the images in a figure
_MOST_SHAPES = 2000  # in one mesh or cloud of points. More are smaller, and quicker to show, as an image


def parse_formats(formats: str | Sequence[str]) -> tuple[str, ...]:
    """From a list, or from text such as "png,pdf", which is what plain papermill gives."""
    text = ",".join(map(str, formats)) if isinstance(formats, list | tuple) else str(formats)
    names = tuple(name.strip(" '\".").lower() for name in text.strip("[](), ").split(","))
    if not set(names) <= set(FORMATS):
        raise AlignError(f"each of the formats must be one of {', '.join(FORMATS)}, not {formats!r}")
    return names


def copy_names(name: str, formats: Sequence[str] = FORMATS) -> list[str]:
    """The names of a result's copies for print, in those of the `formats` that suit it."""
    suffix = Path(name).suffix
    return [name.removesuffix(suffix) + other for other in FOR_PRINT.get(suffix, ()) if other[1:] in formats]


def require_suffix(result: Any, name: str) -> None:
    """Refuse a name that promises another format than the result can be written in."""
    if isinstance(result, xr.Dataset | xr.DataArray | Model):
        suffixes = [".nc"]
    elif isinstance(result, pd.DataFrame | pd.Series):
        suffixes = [".csv", ".tex"]
    elif hasattr(result, "savefig"):
        suffixes = list(_NO_METADATA)
    elif hasattr(result, "save"):
        return
    else:
        raise AlignError(
            f"cannot save a {type(result).__name__} as {name}; give a Dataset, DataFrame or Figure"
        )
    if Path(name).suffix not in suffixes:
        raise AlignError(
            f"cannot save a {type(result).__name__} as {name}; end the name in {' or '.join(suffixes)}"
        )


def write_result(result: Any, path: Path) -> None:
    """In the format that the path's suffix names."""
    if isinstance(result, xr.Dataset | xr.DataArray):
        result.to_netcdf(path, engine="h5netcdf")
    elif isinstance(result, pd.DataFrame | pd.Series) and path.suffix == ".tex":
        from alignlib.study.latex import latex_table

        path.write_bytes(latex_table(pd.DataFrame(result)).encode())
    elif isinstance(result, pd.DataFrame | pd.Series):
        result.to_csv(path, float_format="%.6g", lineterminator="\n")
    elif not hasattr(result, "savefig"):
        result.save(path)
    elif path.suffix == ".png":
        result.savefig(path, metadata=_NO_METADATA[".png"])
        result.set_layout_engine("none")  # it is laid out, and showing it need not do that again
    else:
        with _ready_for_print(result):
            result.savefig(path, metadata=_NO_METADATA[path.suffix], dpi=_PRINT_DPI)


def write_files(files: dict[Path, bytes]) -> None:
    for path, content in files.items():
        with replacing(path) as draft:
            draft.write_bytes(content)


@contextmanager
def _ready_for_print(figure: Any) -> Iterator[None]:
    """With TrueType fonts, as publishers refuse Type 3, with fixed ids, and with dense parts as images."""
    import matplotlib
    from matplotlib.collections import Collection, QuadMesh
    from matplotlib.lines import Line2D

    def is_dense(part: Any) -> bool:
        if isinstance(part, QuadMesh):  # even a coarse one shows seams between its cells
            return True
        if isinstance(part, Collection):
            return max(len(part.get_paths()), len(part.get_offsets())) > _MOST_SHAPES  # type: ignore[arg-type]
        return isinstance(part, Line2D) and len(part.get_path()) > _MOST_SHAPES

    for part in figure.findobj(is_dense):
        part.set_rasterized(True)
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "alignlib"}):
        yield
