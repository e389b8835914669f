"""A plugin for pytest. Alone, xdist does not look at how a worker ends after its last test."""

import pytest


class WorkerExits:
    def __init__(self):
        self._gateways = []

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_newgateway(self, gateway):
        self._gateways.append(gateway)

    # Before xdist, which would kill a worker that takes long to end.
    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionfinish(self, session):
        for gateway in self._gateways:
            gateway.exit()
        for gateway in self._gateways:
            if status := gateway._io.wait():
                print(f"\nWorker {gateway.id} ended with the status {status}.")
                session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


def pytest_configure(config):
    config.pluginmanager.register(WorkerExits())
