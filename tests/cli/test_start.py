"""What a command does while it starts."""

import subprocess
import sys

from testbed.opendss_script import builtin_script

WATCHED = """
import subprocess, sys
start = subprocess.Popen.__init__

def watched(*arguments, **options):
    print("reader:", "numpy" in sys.modules, file=sys.stderr)
    start(*arguments, **options)

subprocess.Popen.__init__ = watched
from feederscope.cli import main
status = main(sys.argv[1:])
slow = ("scipy.linalg", "scipy.special", "rich", "pydantic", "numba.np.arraymath")
print("imported:", [name for name in slow if name in sys.modules], file=sys.stderr)
sys.exit(status)
"""


def test_the_reader_starts_before_numpy_and_a_load_flow_imports_nothing_slow(tmp_path):
    command = [sys.executable, "-c", WATCHED, "powerflow", builtin_script("ieee13")]
    for _ in range(2):  # the first may have to compile
        done = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "reader: False\nimported: []\n")
