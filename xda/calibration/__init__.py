"""Internal: stations' operators, biases and errors, learnt from their past reports."""

from xda.calibration._calibration import Calibration, calibrate, load_calibration
