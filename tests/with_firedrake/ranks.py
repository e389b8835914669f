"""Ranks that stay for the next parallel test, since starting them takes longer than most tests."""

import io
import sys
import threading
import time
from contextlib import redirect_stdout
from subprocess import PIPE, STDOUT, Popen

import pytest

DONE = "passed on all ranks"
TIMEOUT = 600


class Ranks:
    """mpi-pytest would start them with two commands, which crash the mpiexec of Debian 13."""

    def __init__(self, count):
        command = "mpiexec", "-n", str(count), sys.executable, __file__
        self._job = Popen(command, stdin=PIPE, stdout=PIPE, stderr=STDOUT, text=True)

    def run(self, test):
        """Return None if the test passes, and else the output of the ranks, which have ended."""
        timer = threading.Timer(TIMEOUT, self._job.terminate)
        output = []
        timer.start()
        try:
            print(test, file=self._job.stdin, flush=True)
            for line in self._job.stdout:
                if line.endswith(f"{DONE}\n"):
                    return None
                output.append(line)
            return "".join(output) or "The ranks ended without a word."
        finally:
            timer.cancel()

    def close(self):
        """Let them end, and return their exit status."""
        try:
            self._job.communicate(timeout=60)
        finally:
            self._job.terminate()
        return self._job.returncode


def serve():
    from firedrake import COMM_WORLD

    comm = COMM_WORLD.Dup()
    while True:
        test = sys.stdin.readline().strip() if comm.rank == 0 else None
        # MPI's own waiting would take the cores from the other tests.
        arrival = comm.Ibarrier()
        while not arrival.Test():
            time.sleep(0.05)
        if not (test := comm.bcast(test)):
            return
        with redirect_stdout(io.StringIO()) as report:
            status = pytest.main(["-q", "--color=no", "-p", "no:cacheprovider", test])
        if status or "1 passed" not in report.getvalue():
            print(f"Rank {comm.rank}:\n{report.getvalue()}", flush=True)
            comm.Abort(1)
        comm.barrier()
        if comm.rank == 0:
            print(DONE, flush=True)


if __name__ == "__main__":
    serve()
