import pytest
from torch.utils import backend_registration

if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):

    class _Skipped(pytest.Module):
        def collect(self):
            pytest.skip("this torch cannot register a device from Python")

    def pytest_pycollect_makemodule(module_path, parent):
        return _Skipped.from_parent(parent, path=module_path)
