from creep import Creep

from hgqga.testing import AlgorithmConformance


class TestCreep(AlgorithmConformance):
    def make_algorithm(self):
        return Creep(reach=0.3)
