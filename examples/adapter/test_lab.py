import pytest

from hgqga import get_backend
from hgqga.testing import BackendConformance


class TestLab(BackendConformance):
    noise, width = 0.08, 12

    @pytest.fixture(autouse=True)
    def _folder(self, tmp_path):
        self.folder = tmp_path

    def make_backend(self):
        return get_backend("lab", folder=self.folder)
