"""The drivers, by the table of a bench file and the value of its key `driver`."""

from alignlib.lab.drivers import alpaca, bluesky, genicam, manual, micromanager, picomotor, scpi, thorlabs

DRIVERS: dict[str, dict] = {
    "axis": {
        "thorlabs": thorlabs.ThorlabsAxis,
        "picomotor": picomotor.PicomotorAxis,
        "micromanager": micromanager.MicroManagerAxis,
        "bluesky": bluesky.BlueskyAxis,
        "manual": manual.HandAxis,
    },
    "camera": {
        "alpaca": alpaca.AlpacaCamera,
        "micromanager": micromanager.MicroManagerCamera,
        "bluesky": bluesky.BlueskyCamera,
        "genicam": genicam.GenicamCamera,
        "folder": manual.FolderCamera,
    },
    "meter": {"scpi": scpi.ScpiMeter, "bluesky": bluesky.BlueskyMeter, "manual": manual.KeyboardMeter},
}
