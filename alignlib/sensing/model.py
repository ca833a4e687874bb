"""The trained model: frames to measurements y, states to predictions h(x), and its file."""

import hashlib
import io
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_state, as_states
from alignlib.errors import AlignError, NoSpotError
from alignlib.files import PathLike, read_bytes, replacing
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch, cut_patch, locate_spot
from alignlib.sensing.modes import mode_weights
from alignlib.sensing.pixels import as_frame, remove_hot_pixels
from alignlib.sensing.polynomial import evaluate_quadratic, quadratic_jacobian, term_names
from alignlib.sensing.shape import patch_size
from alignlib.sensing.subframe import Framing, center_frames, padded_crop, spot_centers

FORMAT, FORMAT_VERSION = "alignlib model", 1
MAX_FILE_BYTES = 2**26


def measurements(modes: Array, subframes: Array, centers: Array) -> Array:
    """The paper's y, (n, modes + 1): w2 / w1, w3 / w1, ..., then Cx and Cy in mm."""
    weights = mode_weights(modes, subframes)
    return np.hstack([weights[:, 1:] / weights[:, :1], centers])


@dataclass(frozen=True, eq=False)
class Model:
    """All that an alignment method knows of a system. Make one with `train` or `load_model`."""

    system: System = field(repr=False)
    framing: Framing
    modes: Array = field(repr=False)  # Z, (modes, side, side)
    coefficients: Array = field(repr=False)  # of h, (terms, measurements)
    model_covariance: Array = field(repr=False)  # R_model, (measurements, measurements)
    response: xr.Dataset = field(repr=False)  # of the spot's shape to the state and the flaws

    @property
    def patch_size(self) -> int:
        """The side in pixels of the patch that is kept of each frame: the window, with room for flaws."""
        return patch_size(self.system)

    @property
    def measurement_names(self) -> list[str]:
        return [f"y{number + 1}" for number in range(len(self.modes) + 1)]

    def measure(self, frame: ArrayLike) -> Array:
        """The measurements y of a whole camera frame, [row, column]. Raises NoSpotError if it is blank."""
        frame = as_frame(frame)
        if frame.shape != self.system.camera.shape:
            raise AlignError(
                f"the frame has shape {frame.shape}, but the model's camera.shape is "
                f"{self.system.camera.shape} (rows, columns); give a whole frame, neither binned nor "
                "transposed, or train a model for this camera"
            )
        return self.measure_patch(cut_patch(frame, self.patch_size))

    def measure_patch(self, patch: Patch) -> Array:
        """The measurements y of the spot in a patch."""
        subframe, center = self.subframe(patch)
        if mode_weights(self.modes[:1], subframe[None]).item() == 0:
            raise NoSpotError("no spot: the patch is blank; check the laser and the exposure")
        return np.asarray(measurements(self.modes, subframe[None], center[None])[0])

    def subframe(self, patch: Patch) -> tuple[Array, Array]:
        """A patch's centered, mean-subtracted subframe in counts, and the spot's (Cx, Cy) in mm."""
        light, half = remove_hot_pixels(patch.counts), (self.framing.window - 1) / 2
        if light.shape == (self.patch_size, self.patch_size):
            rough = np.full(2, (self.patch_size - 1) / 2)
        else:
            rough = locate_spot(light)[0]
        first = np.rint(spot_centers(light[None], self.framing, rough)[0] - half).astype(int)
        subframes, offsets = center_frames(padded_crop(light, first, self.framing.window)[None], self.framing)
        camera = self.system.camera
        return subframes[0], (offsets[0] + half + first + patch.origin - camera.axis_xy) * camera.pixel_mm

    def predict(self, states: ArrayLike) -> Array:
        """h(x), (n, measurements), for `states` (n, axes) in mm and degrees."""
        return evaluate_quadratic(self.coefficients, as_states(states, self.system.axes))

    def jacobian(self, state: ArrayLike) -> Array:
        """∂h/∂x, (measurements, axes), at one state."""
        return quadratic_jacobian(self.coefficients, as_state(state, self.system.axes, "state"))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file. The same model always gives the same bytes."""
        names = self.measurement_names
        main = xr.Dataset(
            {
                "modes": (("mode", "row", "column"), self.modes),
                "coefficients": (("term", "measurement"), self.coefficients),
                "model_covariance": (("measurement", "other_measurement"), self.model_covariance),
            },
            coords={"term": term_names(len(self.system.axes)), "measurement": names},
            attrs={
                "format": FORMAT,
                "format_version": FORMAT_VERSION,
                "system": self.system.to_json(),
                "window": self.framing.window,
                "center": "gaussian" if self.framing.gaussian else "centroid",
            },
        )
        main.attrs["checksum"] = _checksum(main, self.response)
        with replacing(path) as draft:
            main.to_netcdf(draft, engine="h5netcdf", encoding={"modes": {"zlib": True, "shuffle": True}})
            self.response.drop_encoding().to_netcdf(draft, engine="h5netcdf", group="response", mode="a")


def load_model(path: PathLike) -> Model:
    """Read a model that `Model.save` wrote."""
    raw = read_bytes(path, MAX_FILE_BYTES)
    mend = "make one with alignlib.train(system).save(path), or with notebook 03_fit_measurement_model"
    if not raw.startswith(b"\x89HDF"):
        raise AlignError(f"{path} is not an alignlib model; {mend}")
    try:
        with xr.open_dataset(io.BytesIO(raw), engine="h5netcdf", phony_dims="sort") as main:
            if main.attrs.get("format") != FORMAT:
                raise AlignError(f"{path} is not an alignlib model; {mend}")
            if (version := int(main.attrs["format_version"])) > FORMAT_VERSION:
                raise AlignError(
                    f"{path} has model format version {version}, and this alignlib reads up to "
                    f"{FORMAT_VERSION}; upgrade alignlib"
                )
            with xr.open_dataset(io.BytesIO(raw), engine="h5netcdf", group="response") as response:
                if main.nbytes + response.nbytes > 4 * MAX_FILE_BYTES:
                    raise ValueError("its arrays are too large")
                if _checksum(main.load(), response.load()) != main.attrs["checksum"]:
                    raise ValueError("its checksum does not match")
        framing = Framing(int(main.attrs["window"]), main.attrs["center"] == "gaussian")
        modes, coefficients, covariance = (
            main[name].values for name in ("modes", "coefficients", "model_covariance")
        )
        return Model(
            System.from_json(main.attrs["system"]), framing, modes, coefficients, covariance, response
        )
    except AlignError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise AlignError(f"{path} is damaged or cut short ({error}); copy it again, or {mend}") from None


def _checksum(main: xr.Dataset, response: xr.Dataset) -> str:
    """Of every number that alignment relies on: a damaged model would move stages to the wrong place."""
    digest = hashlib.sha256("".join(str(main.attrs[key]) for key in ("system", "window", "center")).encode())
    for group in (main, response):
        for name in sorted(map(str, group.data_vars)):
            if group[name].dtype.kind in "fiu":
                digest.update(group[name].values.astype("<f8").tobytes())
    return digest.hexdigest()
