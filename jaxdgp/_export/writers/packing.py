"""Bytes as text, for the languages that can unpack them when they start."""

import base64
import zlib

import numpy as np


def packed(contents: bytes) -> str:
    return base64.b64encode(zlib.compress(contents, 1)).decode()


def packed_numbers(constants: np.ndarray) -> str:
    return packed(constants.astype("<f8").tobytes())


def size(constants: np.ndarray) -> int:
    return len(packed_numbers(constants))
