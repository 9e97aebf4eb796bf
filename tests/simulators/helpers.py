import re
from textwrap import dedent

import httpx

from feederscope.simulators.bench import load_bench


def demo_bench(folder, settings="", **files):
    """The demo network, with these lines in `lab.toml`; `points_csv=` writes `points.csv`."""
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(dedent(text).lstrip())
    (folder / "lab.toml").write_text(f'network = "demo"\n{settings}')
    return load_bench(folder / "lab.toml")


def readings_by_protocol(url):
    metrics = httpx.get(f"{url}/metrics", timeout=60, trust_env=False).text
    counts = re.findall(r'^feederscope_readings_total{protocol="(\w+)"} (\S+)', metrics, re.M)
    return {protocol: float(count) for protocol, count in counts}
