"""Makes a Python process that a simulator run starts report what it reads.

Any Python may find this on its PYTHONPATH, so its syntax is that of them all.
"""

import os
import sys

_here = os.path.dirname(os.path.abspath(__file__))
sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != _here]
_this = sys.modules.pop(__name__)
try:
    # The installation's own, which this one hid.
    __import__(__name__)
except ImportError:
    sys.modules[__name__] = _this

# tuple() keeps linters from taking this for a check of calframe's own Python.
if tuple(sys.version_info) >= (3, 11) and os.environ.get("CALFRAME_READS"):
    from importlib import util

    _core = os.path.dirname(os.path.dirname(_here))
    _spec = util.spec_from_file_location(
        "_calframe_reads", os.path.join(_core, "_base", "reads.py")
    )
    assert _spec and _spec.loader
    _reads = util.module_from_spec(_spec)
    _spec.loader.exec_module(_reads)
    _spool = os.environ["CALFRAME_READS"]
    _reads.Listener(lambda event: event.append_to(_spool), child=True).__enter__()
