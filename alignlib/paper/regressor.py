"""A measurement function of your own: any regressor in the place of the polynomial h(x)."""

from copy import deepcopy
from dataclasses import dataclass, field, fields
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_states
from alignlib.errors import AlignError
from alignlib.paper.model import Model

_HELD_OUT = 0.2  # of the samples
_STEP = 0.05  # half ranges, for slopes. It is exact for a quadratic, and spans the steps of a forest of trees


class Regressor(Protocol):
    """As in scikit-learn. States are (n, axes) in mm and degrees, and measurements (n, measurements)."""

    def fit(self, states: Array, measurements: Array, /) -> object: ...

    def predict(self, states: Array, /) -> ArrayLike: ...


@dataclass(frozen=True, eq=False)
class RegressorModel(Model):
    """Its `coefficients` are those of the polynomial that it replaces, and the filters do not use them."""

    regressor: Regressor = field(repr=False, kw_only=True)

    def predict(self, states: ArrayLike) -> Array:
        return _predicted(self.regressor, as_states(states, self.system.axes), len(self.model_covariance))

    def slopes(self, states: Array) -> Array:
        steps = _STEP * self.system.half_ranges
        points = states[:, None, None] + [np.diag(steps), -np.diag(steps)]
        seen = self.predict(points.reshape(-1, len(steps))).reshape(*points.shape[:-1], -1)
        return (seen[:, 0] - seen[:, 1]).mT / (2 * steps)


def with_regressor(model: Model, regressor: Regressor, states: ArrayLike, measurements: ArrayLike) -> Model:
    """The model with `regressor` as its h(x), fitted to the first four fifths of these random samples.

    R_model is its error on the rest, since a flexible regressor has next to none where it was fitted.
    """
    require_regressor(regressor)
    x, y = as_states(states, model.system.axes), np.asarray(measurements, float)
    count, fitted = len(model.measurement_names), round((1 - _HELD_OUT) * len(x))
    if y.shape != (len(x), count) or not np.isfinite(y).all():
        raise AlignError(f"measurements must be finite, with the shape {len(x), count}: a row for each state")
    if len(x) - fitted < 2 * count:
        raise AlignError(f"{len(x)} samples are too few to judge a regressor; give {10 * count} or more")
    regressor.fit(x[:fitted].copy(), y[:fitted].copy())
    errors = _predicted(regressor, x[fitted:], count) - y[fitted:]
    kept = {each.name: getattr(model, each.name) for each in fields(Model)}
    kept["model_covariance"] = errors.T @ errors / len(errors)
    return RegressorModel(**kept, regressor=deepcopy(regressor))  # which a later fit then leaves alone


def require_regressor(regressor: object) -> None:
    has_methods = all(callable(getattr(regressor, name, None)) for name in ("fit", "predict"))
    if isinstance(regressor, type) or not has_methods:
        raise AlignError(
            f"regressor is {regressor!r}; give an object, and not its class, that has the methods "
            "fit(states, measurements) and predict(states)"
        )


def _predicted(regressor: Regressor, states: Array, count: int) -> Array:
    predicted = np.asarray(regressor.predict(states.copy()), float)
    if predicted.shape != (len(states), count) or not np.isfinite(predicted).all():
        raise AlignError(
            f"the regressor's predict gave the shape {predicted.shape}, or NaN; it must give finite numbers "
            f"with the shape {len(states), count}: a row for each state, and a column for each measurement"
        )
    return predicted
