import os
from pathlib import Path

import pytest

# Two workers share two cores; threaded BLAS only makes them wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="count a skipped test as failed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--fail-on-skip"):
        report.outcome = "failed"
        report.longrepr = f"a skip counts as a failure: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def shared():
    """The folder of public feeders and published results, beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the public test data in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def ieee(shared):
    return shared / "data/feeders/IEEETestCases"


@pytest.fixture(scope="session")
def ieee8500(ieee):
    from feederscope import read_network

    return read_network(ieee / "8500-Node/Master-unbal.dss")
