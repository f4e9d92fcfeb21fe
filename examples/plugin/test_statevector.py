from hgqga import get_backend
from hgqga.testing import BackendConformance


class TestStatevector(BackendConformance):
    def make_backend(self):
        return get_backend("statevector")
