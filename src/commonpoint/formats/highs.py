"""A script that converts `model.mps` to `model.npz` in the folder that it is given.

It runs in a process of its own, so that a file which crashes or hangs HiGHS's reader cannot
take the caller with it. HiGHS's log goes to standard output.
"""

import sys
from pathlib import Path

import highspy
import numpy as np


def convert(folder: Path) -> int:
    highs = highspy.Highs()
    # The defaults drop small coefficients and refuse large ones, to suit the simplex method.
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("large_matrix_value", np.inf)
    if highs.readModel(str(folder / "model.mps")) == highspy.HighsStatus.kError:
        return 1
    model = highs.getLp()
    np.savez(
        folder / "model.npz",
        values=np.array(model.a_matrix_.value_, float),
        rows=np.array(model.a_matrix_.index_, int),
        starts=np.array(model.a_matrix_.start_, int),
        row_lower=np.array(model.row_lower_, float),
        row_upper=np.array(model.row_upper_, float),
        lower=np.array(model.col_lower_, float),
        upper=np.array(model.col_upper_, float),
        kinds=np.array([int(kind) for kind in model.integrality_], int),
        # Not an array of strings, in which every name takes the room of the longest.
        names=np.frombuffer("\n".join(model.row_names_ + model.col_names_).encode(), np.uint8),
    )
    return 0


if __name__ == "__main__":
    sys.exit(convert(Path(sys.argv[1])))
