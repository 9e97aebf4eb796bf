import pytest

from tests.services.replay.recordings import Results, record


@pytest.fixture(scope="session")
def command(tmp_path_factory):
    return record(tmp_path_factory.mktemp("recorded"))


@pytest.fixture(scope="session")
def serial(command, tmp_path_factory):
    return Results.of(command, tmp_path_factory.mktemp("serial"))
