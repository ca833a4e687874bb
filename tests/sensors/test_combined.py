"""Several cameras' sensors as one."""

import numpy as np

import alignlib
from alignlib.optics import flaw_names
from alignlib.sensors import sensor_of


def test_a_focus_axis_takes_up_the_first_cameras_place_but_not_the_seconds():
    system = alignlib.load_system("parabola")
    fitted = {
        flaw_names(system)[i]
        for term in sensor_of(system).terms()
        if term.flaws is not None
        for i in term.flaws
    }
    assert {name for name in fitted if name.endswith("offset_z")} == {"camera past.offset_z"}


def test_cameras_share_the_air_and_the_beams_blemishes_but_not_their_jitter_or_fringes():
    sensor = sensor_of(alignlib.load_system("expander"))
    values = sensor.predict(sensor.points(np.zeros((2, len(sensor.system.axes)))))
    near = np.tile(sensor.owners == 0, 2)
    between = {
        each.scale.name: each.covariance[near][:, ~near] for each in sensor.noises(values, np.ones(2), ())
    }
    assert {name for name, block in between.items() if block.any()} == {"air", "settling", "stretching"}

    effects = {term.name: term.on_readings(values)[0] for term in sensor.terms() if term.flaws is None}
    on_both = {
        name
        for name, each in effects.items()
        if (each[sensor.owners == 0] @ each[sensor.owners == 1].T).any()
    }
    assert on_both == {"blemishes"}
