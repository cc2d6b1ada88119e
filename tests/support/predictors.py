"""Predictors that work out each history of calls once, for the common suite.

Every family that takes `predictor=` puts the very same calls to it. An answer is reused only after
the same calls in the same order, so other block sizes, or a restore, are still computed anew.
"""

from copy import deepcopy
from hashlib import sha1

import numpy as np


def key_of(value):
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, sha1(value.tobytes()).digest()
    if isinstance(value, dict):
        return key_of(list(value.items()))
    return tuple(map(key_of, value)) if isinstance(value, list | tuple) else value


class Remembered:
    def __init__(self, predictor, known):
        """`known` is the tree of calls so far to predictors that were made as this one was."""
        self._predictor, self._known, self._skipped = predictor, known, []
        self.failures = predictor.failures

    def predict(self, seen, block):
        return self._call("predict", seen, block)

    def save(self):
        return self._call("save")

    def restore(self, state):
        return self._call("restore", state)

    def _call(self, name, *arguments):
        if (key := key_of((name, arguments))) in self._known:
            self._skipped.append((name, deepcopy(arguments)))
            answer = deepcopy(self._known[key][0])
        else:
            for earlier, given in self._skipped:
                getattr(self._predictor, earlier)(*given)
            self._skipped = []
            answer = getattr(self._predictor, name)(*arguments)
            self._known[key] = deepcopy(answer), self._predictor.failures, {}
        _, self.failures, self._known = self._known[key]
        return answer
