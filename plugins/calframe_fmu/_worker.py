"""The process that holds an FMU, so that a crash takes nothing else with it.

It reads pickled arguments of FMPy's `simulate_fmu`, and answers each with a table or an error.
"""

import os
import pickle
import sys
from contextlib import suppress


def serve(folder: str) -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    import fmpy

    description, instance = fmpy.read_model_description(folder, validate=False), None
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            arguments = pickle.load(sys.stdin.buffer)
            try:
                # Some exporters' FMUs bear only so many instances, and a reset is faster too.
                if instance is None:
                    instance = fmpy.instantiate_fmu(folder, description, debug_logging=False)
                reply = fmpy.simulate_fmu(
                    folder, model_description=description, fmu_instance=instance, **arguments
                )
                reply = {name: reply[name].astype(float) for name in reply.dtype.names}
            except Exception as error:  # FMPy raises plain exceptions
                reply, instance = str(error), None
            sys.stdout.flush()
            pickle.dump(reply, replies)
            replies.flush()
            try:
                if instance is not None:
                    instance.reset()
            except Exception:
                instance = None
    # Unloading an FMU can hang or crash.
    os._exit(0)


if __name__ == "__main__":
    serve(sys.argv[1])
