"""The process that watches over one run. It outlives a campaign or a worker that is killed."""

import errno
import sys
from pathlib import Path

from jaxdgp._simulators.run_folder import RunFolder
from jaxdgp._simulators.supervision import supervise

try:
    supervise(RunFolder(Path(sys.argv[1])))
except OSError as error:
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT) or "No space left" in str(error)
    sys.exit(errno.ENOSPC if is_full else str(error))
