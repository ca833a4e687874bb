"""The measurement model (section 2.C): a frame's measurements y, their prediction h(x), and its file."""

import hashlib
import io
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from numbers import Real
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_state, as_states
from alignlib.errors import AlignError, NoSpotError, require_type
from alignlib.migrations import MODEL_ATTRIBUTES
from alignlib.optics.sampling import require_measurable_spot, require_resolved_spot
from alignlib.optics.single_spot import unlike_single_spot
from alignlib.optics.system import System
from alignlib.paper.modes import measurements, mode_weights
from alignlib.paper.polynomial import degree_of, evaluate_polynomial, polynomial_jacobian, term_names
from alignlib.runtime.files import PathLike, read_bytes, replacing
from alignlib.sensing.locate import Patch, locate_spot
from alignlib.sensing.patch import patch_of, patch_size
from alignlib.sensing.subframe import MAX_SIDE, Framing, center_frames, padded_crop, spot_centers

_KINDS = {"alignlib model": f"{__name__}:Model", "alignlib taught model": "alignlib.paper.taught:TaughtModel"}
MAX_FILE_BYTES = 2**26
SCALE_RANGE = 1e-4, 1e4  # of Q or R, which is a factor of 100 either way in a standard deviation
_OFF_CENTER = 0.02  # of the window. The strip that is then lost at its edge has next to no light


def stored(*dimensions: str) -> Any:
    """A field that is a variable of the model's file."""
    return field(repr=not dimensions, metadata={"dimensions": dimensions})


@dataclass(frozen=True, eq=False)
class Model:
    """All that the paper's filters know of a system. Get one from `train` or `load_model`."""

    system: System = field(repr=False)
    framing: Framing
    modes: Array = stored("mode", "row", "column")  # Z
    coefficients: Array = stored("term", "measurement")  # of h
    model_covariance: Array = stored("measurement", "other_measurement")  # R_model
    _: KW_ONLY
    q_scale: float = 1.0  # multiplies the Q that the filters assume
    r_scale: float = 1.0  # and the whole of their R

    file_format: ClassVar = "alignlib model", 5  # its name and version
    most_side: ClassVar = MAX_SIDE  # of a subframe

    def __post_init__(self) -> None:
        require_scales(q_scale=self.q_scale, r_scale=self.r_scale)

    @property
    def degree(self) -> int:
        """Of the polynomial h."""
        return degree_of(self.coefficients, len(self.system.axes))

    @property
    def patch_size(self) -> int:
        """The side in pixels of the patch that is kept of each frame: the window, with room for flaws."""
        return patch_size(self.system)

    @property
    def measurement_names(self) -> list[str]:
        return [f"y{number + 1}" for number in range(len(self.modes) + 1)]

    def patch(self, frame: ArrayLike) -> Patch:
        """The patch about the spot on a whole frame, [row, column]. Raises NoSpotError if it is blank."""
        return patch_of(self.system, frame)

    def measure(self, frame: ArrayLike) -> Array:
        """The measurements y of a whole camera frame."""
        return self.measure_patch(self.patch(frame))

    def measure_patch(self, patch: Patch) -> Array:
        """The measurements y of the spot in a patch."""
        subframe, center = self.subframe(patch)
        if mode_weights(self.modes[:1], subframe[None]).item() == 0:
            raise NoSpotError("no spot: the patch is blank; check the laser and the exposure")
        return measurements(self.modes, subframe[None], center[None])[0]

    def subframe(self, patch: Patch) -> tuple[Array, Array]:
        """A patch's centered, mean-subtracted subframe in counts, and the spot's (Cx, Cy) in mm."""
        return cut_subframe(self.system, self.framing, patch)

    def move_sigma(self, move: Array) -> Array:
        """The 1σ error (axes,) that the filters assume for `move`: the root of the diagonal of Q."""
        return self.q_scale**0.5 * self.system.slip_sigma(move)

    def predict(self, states: ArrayLike) -> Array:
        """h(x), (n, measurements), for `states` (n, axes) in mm and degrees."""
        return evaluate_polynomial(self.coefficients, as_states(states, self.system.axes))

    def jacobian(self, state: ArrayLike) -> Array:
        """∂h/∂x, (measurements, axes), at one state."""
        return self.slopes(as_state(state, self.system.axes, "state")[None])[0]

    def slopes(self, states: Array) -> Array:
        """The Jacobians (n, measurements, axes) at `states` (n, axes)."""
        return polynomial_jacobian(self.coefficients, states)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file. The same model always gives the same bytes."""
        # Without its own h(x), such a model would load as the polynomial, with an R that is too small for it.
        if "file_format" not in vars(type(self)) or vars(self).keys() != {each.name for each in fields(self)}:
            raise AlignError(
                f"{path} was not written: a model file holds only the polynomial h(x), and would drop your "
                "regressor, or whatever else you have added; save a model with the polynomial, and build "
                "yours from it again after load_model"
            )
        main = xr.Dataset(
            {
                each.name: (each.metadata["dimensions"], getattr(self, each.name))
                for each in fields(self)
                if each.metadata
            },
            coords={
                "term": term_names(len(self.system.axes), self.degree),
                "measurement": self.measurement_names,
            },
            attrs={
                "format": self.file_format[0],
                "format_version": self.file_format[1],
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


def cut_subframe(system: System, framing: Framing, patch: Patch) -> tuple[Array, Array]:
    """`Model.subframe`, which is also needed before there is a model."""
    light, camera, side = patch.light, system.camera, patch_size(system)

    def cut_about(rough: Array) -> tuple[Array, Array]:
        """The subframe from the window about `rough`, and its center. Both places are (x, y) in pixels."""
        half = (framing.window - 1) / 2
        first = np.rint(rough - half).astype(int)
        subframes, offsets = center_frames(padded_crop(light, first, framing.window)[None], framing)
        return subframes[0], offsets[0] + half + first

    rough = np.full(2, (side - 1) / 2) if light.shape == (side, side) else locate_spot(light)[0]
    subframe, center = cut_about(rough)
    if abs(center - rough).max() > _OFF_CENTER * framing.window:
        subframe, center = cut_about(spot_centers(light[None], framing, rough)[0])
    return subframe, (center + patch.origin - camera.axis_xy) * camera.pixel_mm


def require_scales(**scales: object) -> None:
    """Refuse a `q_scale` or an `r_scale` that is out of range."""
    lowest, highest = SCALE_RANGE
    for name, value in scales.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not lowest <= float(value) <= highest:
            raise AlignError(f"{name} is {value!r}; give a number from {lowest:g} to {highest:g}")


def system_of(model: Model | System) -> System:
    """The system of a model; a system stands for itself."""
    if isinstance(model, System):
        require_axes(model)
        if model.elements:
            require_measurable_spot(model)
        return model
    require_type("model", model, Model, "alignlib.load_system, alignlib.load_model or alignlib.train")
    return model.system


def with_system(model: Model | System, system: System) -> Model | System:
    """The model for a `system` that says more of the same cameras. A system stands for itself."""
    if isinstance(model, System):
        return system
    return model if system == model.system else replace(model, system=system)


def require_axes(system: System) -> None:
    if not system.axes:
        raise AlignError(f"{system.name}: no element has moves, so there is nothing to align")


def require_one_camera(system: System) -> None:
    """Refuse all but what the paper's method takes: one camera, with one spot that shows its shape."""
    system.require_optics("training")
    difference = unlike_single_spot(system)
    if difference:
        raise AlignError(
            f"{system.name} {difference}, and the paper's filters and their model take one spot on one "
            "camera; the default method needs no model, as in alignlib.align(bench, system)"
        )
    require_resolved_spot(system)


def load_model(path: PathLike) -> Model:
    """Read a model that `Model.save` wrote."""
    raw = read_bytes(path, MAX_FILE_BYTES)
    remedy = "make one with alignlib.train(system).save(path), or with notebook 03_fit_measurement_model"
    not_a_model = AlignError(f"{path} is not an alignlib model; {remedy}")
    if not raw.startswith(b"\x89HDF"):
        raise not_a_model
    try:
        with xr.open_datatree(io.BytesIO(raw), engine="h5netcdf", phony_dims="sort") as tree:
            attrs: dict[Any, Any] = MODEL_ATTRIBUTES | tree.attrs
            if attrs.get("format") not in _KINDS:
                raise not_a_model
            kind = resolve_name(_KINDS[attrs["format"]])
            if int(attrs["format_version"]) > kind.file_format[1]:
                raise AlignError(
                    f"{path} has model format version {attrs['format_version']}, and this alignlib reads up "
                    f"to {kind.file_format[1]}; upgrade alignlib"
                )
            if tree.nbytes > 4 * MAX_FILE_BYTES:
                raise ValueError("its arrays are too large")
            if _checksum(*(group.dataset for group in tree.load().subtree)) != attrs["checksum"]:
                raise ValueError("its checksum does not match")
        framing = Framing(
            int(attrs["window"]), attrs["center"] == "gaussian", int(attrs["subframe"]), kind.most_side
        )
        scales = {name: float(attrs[name]) for name in ("q_scale", "r_scale")}
        arrays = {each.name: tree.dataset[each.name].values[()] for each in fields(kind) if each.metadata}
        return kind(System.from_json(attrs["system"]), framing, **arrays, **scales)
    except AlignError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise AlignError(f"{path} is damaged or cut short ({error}); copy it again, or {remedy}") from None


def _checksum(*groups: xr.Dataset) -> str:
    """Of every number that alignment relies on: a damaged model would move stages to the wrong place.

    Up to format 4 a file had a second group, which counts too.
    """
    keys = "system", "window", "center", "subframe", "q_scale", "r_scale"
    digest = hashlib.sha256("".join(str(groups[0].attrs.get(key, "")) for key in keys).encode())
    for group in groups:
        for name in sorted(map(str, group.data_vars)):
            if group[name].dtype.kind in "fiu":
                digest.update(group[name].values.astype("<f8").tobytes())
    return digest.hexdigest()
