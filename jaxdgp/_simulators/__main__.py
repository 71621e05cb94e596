"""The process that watches over one run. It outlives a campaign or a worker that is killed."""

import sys
from pathlib import Path

from jaxdgp._simulators.run_folder import RunFolder
from jaxdgp._simulators.supervision import supervise

supervise(RunFolder(Path(sys.argv[1])))
