"""Gives the tests the same start wherever they run."""

import signal

from pyomo_lbb.support import compiler


def pytest_sessionstart(session):
    # A shell's background jobs ignore Ctrl-C, which some tests press.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # A method whose kernels are still compiling gets no turn.
    if not hasattr(session.config, "workerinput"):
        compiler.compile_all()
