"""A trained model, which serves every method, and its file."""

import hashlib
import io
from dataclasses import dataclass, fields, replace
from typing import Any

import xarray as xr

from alignlib.errors import AlignError, require_type
from alignlib.migrations import MODEL_ATTRIBUTES
from alignlib.optics.focus import has_sharp_focus
from alignlib.optics.sampling import require_measurable_spot, require_resolved_spot
from alignlib.optics.system import System
from alignlib.paper.measurement import MeasurementModel
from alignlib.paper.polynomial import term_names
from alignlib.runtime.files import PathLike, read_bytes, replacing
from alignlib.sensing.subframe import Framing

FORMAT, FORMAT_VERSION = "alignlib model", 5
MAX_FILE_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Model(MeasurementModel):
    """The paper's model, as it is kept in a file. Get one from `train` or `load_model`."""

    def save(self, path: PathLike) -> None:
        """Write one netCDF file. The same model always gives the same bytes."""
        # Without its own h(x), such a model would load as the polynomial, with an R that is too small for it.
        if type(self) is not Model or vars(self).keys() != {each.name for each in fields(Model)}:
            raise AlignError(
                f"{path} was not written: a model file holds only the polynomial h(x), and would drop what "
                f"you have added to this {type(self).__name__}; save the Model that you started from, and "
                "build yours from it again after load_model"
            )
        names = self.measurement_names
        main = xr.Dataset(
            {
                "modes": (("mode", "row", "column"), self.modes),
                "coefficients": (("term", "measurement"), self.coefficients),
                "model_covariance": (("measurement", "other_measurement"), self.model_covariance),
            },
            coords={"term": term_names(len(self.system.axes), self.degree), "measurement": names},
            attrs={
                "format": FORMAT,
                "format_version": FORMAT_VERSION,
                "system": self.system.to_json(),
                "window": self.framing.window,
                "center": "gaussian" if self.framing.gaussian else "centroid",
                "subframe": self.framing.subframe,
                "q_scale": float(self.q_scale),
                "r_scale": float(self.r_scale),
            },
        )
        main.attrs["checksum"] = _checksum(main)
        with replacing(path) as draft:
            main.to_netcdf(draft, engine="h5netcdf", encoding={"modes": {"zlib": True, "shuffle": True}})


def system_of(model: Model | System) -> System:
    """The system of a model; a system stands for itself."""
    if isinstance(model, System):
        _require_axes(model)
        require_measurable_spot(model)
        return model
    require_type("model", model, Model, "alignlib.load_system, alignlib.load_model or alignlib.train")
    return model.system


def centered(model: Model | System) -> Model | System:
    """The model or the system as it is simulated. See `System.centered`."""
    if isinstance(model, Model):
        return with_system(model, model.system.centered())
    return model.centered() if isinstance(model, System) else model


def with_system(model: Model | System, system: System) -> Model | System:
    """The model for a `system` that says more of the same cameras. A system stands for itself."""
    if isinstance(model, System):
        return system
    return model if system == model.system else replace(model, system=system)


def require_trainable(system: System) -> None:
    _require_axes(system)
    require_resolved_spot(system)


def _require_axes(system: System) -> None:
    if not system.axes:
        raise AlignError(f"{system.name}: no element has moves, so there is nothing to align")


def require_one_camera(system: System) -> None:
    """Refuse all but what the paper's method takes: one camera, with one spot that shows its shape."""
    if system.has_meter:
        raise AlignError(
            f"{system.name} has a power meter, and the paper's filters and their model take one camera "
            "alone; the default method reads a meter and needs no model, as in alignlib.align(bench, system)"
        )
    if system.source.dots:
        raise AlignError(
            f"{system.name} looks at a chart of dots, and the paper's filters and their model take one spot; "
            "the default method needs no model, as in alignlib.align(bench, system)"
        )
    if system.other_cameras:
        raise AlignError(
            f"{system.name} has {len(system.cameras)} cameras, and the paper's filters and their model "
            "take one; the default method takes several and needs no model, as in "
            "alignlib.align(bench, system)"
        )
    if has_sharp_focus(system):
        require_resolved_spot(system)


def load_model(path: PathLike) -> Model:
    """Read a model that `Model.save` wrote."""
    raw = read_bytes(path, MAX_FILE_BYTES)
    remedy = "make one with alignlib.train(system).save(path), or with notebook 03_fit_measurement_model"
    if not raw.startswith(b"\x89HDF"):
        raise AlignError(f"{path} is not an alignlib model; {remedy}")
    try:
        with xr.open_datatree(io.BytesIO(raw), engine="h5netcdf", phony_dims="sort") as tree:
            main = tree.to_dataset()
            if main.attrs.get("format") != FORMAT:
                raise AlignError(f"{path} is not an alignlib model; {remedy}")
            if (version := int(main.attrs["format_version"])) > FORMAT_VERSION:
                raise AlignError(
                    f"{path} has model format version {version}, and this alignlib reads up to "
                    f"{FORMAT_VERSION}; upgrade alignlib"
                )
            groups = [main, *(child.to_dataset(inherit=False) for child in tree.children.values())]
            if sum(group.nbytes for group in groups) > 4 * MAX_FILE_BYTES:
                raise ValueError("its arrays are too large")
            if _checksum(*(group.load() for group in groups)) != main.attrs["checksum"]:
                raise ValueError("its checksum does not match")
        attrs: dict[str, Any] = MODEL_ATTRIBUTES | main.attrs
        framing = Framing(int(attrs["window"]), attrs["center"] == "gaussian", int(attrs["subframe"]))
        scales = {name: float(attrs[name]) for name in ("q_scale", "r_scale")}
        modes, coefficients, covariance = (
            main[name].values for name in ("modes", "coefficients", "model_covariance")
        )
        return Model(System.from_json(attrs["system"]), framing, modes, coefficients, covariance, **scales)
    except AlignError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise AlignError(f"{path} is damaged or cut short ({error}); copy it again, or {remedy}") from None


def _checksum(*groups: xr.Dataset) -> str:
    """Of every number that alignment relies on: a damaged model would move stages to the wrong place."""
    keys = "system", "window", "center", "subframe", "q_scale", "r_scale"
    digest = hashlib.sha256("".join(str(groups[0].attrs.get(key, "")) for key in keys).encode())
    for group in groups:
        for name in sorted(map(str, group.data_vars)):
            if group[name].dtype.kind in "fiu":
                digest.update(group[name].values.astype("<f8").tobytes())
    return digest.hexdigest()
