"""A worker as a process. It ends when it is asked to, or at once if the daemon has ended."""

import gc
import os
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO

from feederscope.services.daemon.workers.messages import Report, Stop
from feederscope.services.daemon.workers.pipes import receive, send_reports
from feederscope.services.daemon.workers.worker import Worker
from feederscope.services.runtime.child_process import pipes_to_parent
from feederscope.services.runtime.logs import forward_logs
from feederscope.services.runtime.priority import Priority


def serve(requests: BinaryIO, replies: BinaryIO) -> None:
    def deliver(reports: Sequence[Report]) -> None:
        """The daemon would wait in vain for reports that were lost, so a failure ends us."""
        try:
            send_reports(replies, reports)
        except Exception as error:
            if not isinstance(error, OSError):
                traceback.print_exc()
            os._exit(1)

    worker, request = Worker(receive(requests), Priority(), deliver), None
    forward_logs(worker.report)
    gc.freeze()  # the modules and the models last as long as the process
    while not isinstance(request, Stop):
        worker.send(request := receive(requests))


if __name__ == "__main__":
    with suppress(EOFError):
        serve(*pipes_to_parent())
    os._exit(0)  # a solve may still be running, and tearing the interpreter down could crash it
