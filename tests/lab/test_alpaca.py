import json
import struct
import threading

import numpy as np
import pytest
from alpaca_server import running_camera
from simulated_lab import plain_devices

from alignlib import AlignError, open_bench
from alignlib.lab.drivers.alpaca import decode_image

FRAME = np.arange(320, dtype=np.uint16).reshape(16, 20) * 200


@pytest.fixture
def connect(lab, tmp_path):
    pytest.importorskip("alpaca")
    pytest.importorskip("alpaca_simulators")
    devices, stages = plain_devices(lab)

    def connect(**keys):
        camera = {"driver": "alpaca", "address": address, "exposure_ms": 1} | keys
        return open_bench(lab.write_bench(tmp_path, stages, camera), lab.system, devices)

    with running_camera(tmp_path, FRAME.shape, lambda: lab.frame()) as address:
        yield connect


def test_frames_are_new_and_the_right_way_round(connect, lab):
    frames = iter([FRAME[::-1], FRAME, FRAME + 1])  # the first after power-up is corrupt
    lab.frame = lambda: next(frames)
    with connect() as bench:
        np.testing.assert_array_equal([bench.capture(), bench.capture()], [FRAME, FRAME + 1])


def test_a_failed_exposure_and_an_unknown_camera_are_named(connect, lab):
    lab.frame = lambda: 1 / 0
    with connect() as bench, pytest.raises(AlignError, match="camera: the camera is in its error state"):
        bench.capture()
    with pytest.raises(AlignError, match="cannot connect to camera"):
        connect(number=7)


def test_an_exposure_that_never_ends_is_given_up(connect, lab):
    release = threading.Event()
    lab.frame = lambda: (release.wait(), FRAME)[1]
    with (
        connect(timeout_s=0.5) as bench,
        pytest.raises(AlignError, match="camera: no (image is ready|answer)"),
    ):
        bench.capture()
    release.set()


def test_a_download_that_stalls_is_given_up(connect, monkeypatch):
    from alpaca_simulators.api import camera

    release = threading.Event()
    monkeypatch.setattr(camera, "bytes_generator", lambda *_: (bytes(release.wait()) for _ in "1"))
    with connect(timeout_s=0.5) as bench, pytest.raises(AlignError, match="camera: .*(timed out|no answer)"):
        bench.capture()
    release.set()


def test_a_camera_may_take_longer_to_connect_than_alpyca_waits(connect, monkeypatch):
    import requests

    send = requests.Session.send

    def slow(session, request, timeout, **options):
        if (
            request.method == "PUT"
            and request.url.endswith("/connected")
            and "True" in request.body
            and timeout < 60
        ):
            raise requests.Timeout("this camera takes a minute")
        return send(session, request, timeout=timeout, **options)

    monkeypatch.setattr(requests.Session, "send", slow)
    with connect() as bench:
        assert bench.cameras[""]._camera.Connected


def test_color_planes_keep_their_places():
    colors = np.dstack([FRAME, FRAME // 2, FRAME // 3])
    head, sent = struct.pack("<11i", 1, 0, 0, 0, 44, 2, 8, 3, 20, 16, 3), colors.swapaxes(0, 1)
    np.testing.assert_array_equal(decode_image(head + sent.tobytes(), True), colors)
    np.testing.assert_array_equal(decode_image(json.dumps({"Value": sent.tolist()}).encode(), False), colors)


def test_json_images_and_error_replies():
    np.testing.assert_array_equal(
        decode_image(json.dumps({"Value": FRAME.T.tolist()}).encode(), False), FRAME
    )
    with pytest.raises(AlignError, match="Too warm"):
        decode_image(b'{"ErrorNumber": 1280, "ErrorMessage": "Too warm"}', False)
    with pytest.raises(AlignError, match="Too warm"):
        decode_image(struct.pack("<11i", 1, 1280, 0, 0, 44, 0, 0, 0, 0, 0, 0) + b"Too warm", True)
    with pytest.raises(AlignError, match="cut short"):
        decode_image(struct.pack("<11i", 1, 0, 0, 0, 44, 2, 8, 2, 20, 16, 0) + FRAME.tobytes()[:-2], True)
