import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats, Ids

def move_records(records: NDArray[np.uint8], transform: Floats) -> bool: ...
def tally_records(records: NDArray[np.uint8], return_mask: int) -> tuple[Ids, Ids, Ids]: ...
