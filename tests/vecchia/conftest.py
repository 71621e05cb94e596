import os

import pytest

from jaxdgp.vecchia import _library


@pytest.fixture
def library(on_the_cpu):
    """The compiled part, whose threads and instruction set are put back after the test."""
    yield _library.load()
    _library.configure(_library.load(), _library.threads(), os.environ.get("JAXDGP_SIMD"))
