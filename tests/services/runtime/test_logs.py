import json
import logging
import subprocess
import sys

from feederscope.services.runtime.logs import Throttle

FORWARDED = """
import logging, pickle
from feederscope.services.runtime import logs
sent = []
logs.forward_logs(lambda record: sent.append(pickle.dumps(record)))
try:
    raise ValueError("open sesame")
except ValueError:
    logging.getLogger("feederscope").exception("%s at 100 %%", "open sesame")
logging.root.handlers.clear()
logs.start_logging(as_json=True)
logs.hide("open sesame")
logs.log_forwarded(pickle.loads(*sent))
"""


def test_a_workers_record_keeps_its_traceback_and_hides_the_daemons_secrets():
    done = subprocess.run([sys.executable, "-c", FORWARDED], capture_output=True, check=True)
    line = json.loads(done.stderr)
    assert line["message"] == "[secret] at 100 %"
    assert line["traceback"].endswith("ValueError: [secret]")


def test_one_cause_does_not_hide_another_and_many_cannot_flood(caplog):
    throttle = Throttle(logging.getLogger("test"))
    for cause in ("refused", "refused", "400", "refused", "400"):
        throttle.warn(cause, cause=cause)
    assert caplog.messages == ["refused", "400 (and 1 more since the last report)"]
    for number in range(100):
        throttle.warn("odd", cause=str(number))
    assert len(caplog.messages) == 10
