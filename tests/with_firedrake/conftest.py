from importlib.util import find_spec

import pytest


class SkippedModule(pytest.Module):
    def collect(self):
        pytest.skip("needs Firedrake: run ci/with-firedrake pytest")


def pytest_pycollect_makemodule(module_path, parent):
    if find_spec("firedrake") is None:
        return SkippedModule.from_parent(parent, path=module_path)
    return None
