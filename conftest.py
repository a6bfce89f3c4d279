"""A method whose kernels are still compiling gets no turn, so the tests wait for all of them."""

from pyomo_lbb.support import compiler


def pytest_sessionstart(session):
    if not hasattr(session.config, "workerinput"):
        compiler.compile_all()
