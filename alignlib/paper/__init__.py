"""The method of Fang and Savransky (2016), to read beside the paper.

Section 2.B   dataset, modes, harmonics     frames, and their Karhunen-Loève modes
Section 2.C   model, polynomial, regressor  the measurements y, and the function h(x)
Section 2.D   kalman, filters               the IEKF and the UKF. filter_simulation tries them with no frames
Section 3     control, runs                 probes, then feedback. study/experiment.py runs them on a bench

The same method learns from a bench's own frames in learning, joint_fit and taught, and aligns it in
homing and smoothing.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
