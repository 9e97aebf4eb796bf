"""The daemon's end of a worker that has a process of its own."""

import logging
import subprocess
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from feederscope.services.daemon.workers.messages import Report, Request, Setup, Stop
from feederscope.services.daemon.workers.pipes import receive, send_request
from feederscope.services.runtime.child_process import ending, start_child
from feederscope.services.runtime.worker_queue import WorkerQueue, one_by_one

_EXIT_S = 1.0
"""For the last reports, after the cycles' own time to stop."""

_log = logging.getLogger(__name__)


class WorkerProcess:
    """Like a `Worker`. When its process has ended, `on_end` is told how, after the last reports."""

    def __init__(
        self,
        setup: Setup,
        deliver: Callable[[Sequence[Report]], None],
        on_end: Callable[[str], None],
    ) -> None:
        self._process = start_child("feederscope.services.daemon.workers")
        self.pid, self.kill = self._process.pid, self._process.kill
        self._requests = WorkerQueue[Request | Setup]("requests", one_by_one(self._write))
        self._requests.put(setup)
        self._reader = threading.Thread(
            target=self._read, args=[deliver, on_end], name="reports", daemon=True
        )
        self._reader.start()

    def send(self, request: Request) -> None:
        """Only `Stop` waits, until the process has ended or was killed."""
        self._requests.put(request)
        if isinstance(request, Stop):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(request.within_s + _EXIT_S)
            self.kill()
            self._reader.join()

    def _write(self, request: Request | Setup) -> None:
        assert self._process.stdin is not None
        try:
            send_request(self._process.stdin, request)
        except Exception as error:
            self.kill()  # it would wait for what it never got
            if not isinstance(error, OSError):
                raise

    def _read(
        self, deliver: Callable[[Sequence[Report]], None], on_end: Callable[[str], None]
    ) -> None:
        assert self._process.stdout is not None
        with suppress(OSError), self._process as process:
            try:
                while True:
                    deliver(receive(self._process.stdout))
            except EOFError:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_EXIT_S)  # for its own status
            except Exception:
                _log.exception("a bug stopped the reports of a worker")
            process.kill()
            self._requests.close()
        on_end(ending(self._process.wait()))
