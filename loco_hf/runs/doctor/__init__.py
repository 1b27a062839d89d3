"""The work behind `loco doctor`, which measures a cluster, checks LoCo on it, and names a setting.

Start reading at `examination.py`, which runs the stages in order and fills in the `Report` of `results.py`.
"""
