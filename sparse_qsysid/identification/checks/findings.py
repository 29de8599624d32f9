"""What a check of a fit can find, and the names that it speaks with."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._utils.support import printable

_NONE, EVERY_GAIN = np.s_[:0], np.s_[:]


class Names(NamedTuple):
    inputs: Sequence[str]
    outputs: Sequence[str]

    @classmethod
    def of(
        cls,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        n_inputs: int,
        n_outputs: int,
    ) -> Names:
        outputs = outputs or [f"output {n}" for n in range(n_outputs)]
        return cls(
            [*map(printable, inputs or map(str, range(n_inputs)))], [*map(printable, outputs)]
        )

    def readings(self, j: int) -> str:
        return "The readings" + f" of {self.outputs[j]}" * (len(self.outputs) > 1)


class Finding(NamedTuple):
    message: str
    gains: Any = _NONE  # an index of the (outputs, inputs) gains that it leaves undetermined
