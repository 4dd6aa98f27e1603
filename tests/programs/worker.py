"""Runs cases in another process, so that an abort or a hang is a fault like any other."""

import multiprocessing
import os
import re
import signal
import tempfile
import traceback
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

from galley_mlir.backends.mlir.slicing import stream
from galley_mlir.backends.mlir.slicing.sliced_run import SlicedRun
from galley_mlir.driver import redo
from galley_mlir.driver.loops.changes_course import Course
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.launch import workers
from galley_mlir.runtime.launch.slices import Crew
from tests.programs import dumps

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload([__name__, "galley_mlir.emit.lowering"])
_CPU_SECONDS = 60
_PATIENCE = 900
"""For a deadlock. A case that is merely slow ends by SIGPROF, however busy the machine is."""


class Worker:
    """`paths` counts the cases that took each way through the runtime."""

    def __init__(self):
        self.paths = Counter()
        self._process = None

    def __enter__(self):
        self._errors = tempfile.NamedTemporaryFile("r", errors="replace")
        return self

    def __exit__(self, *_):
        self._stop()
        self._errors.close()

    def fault(self, case):
        if self._process is None:
            self._pipe, theirs = _PROCESSES.Pipe()
            self._process = _PROCESSES.Process(target=_serve, args=(theirs, self._errors.name))
            self._process.start()
            theirs.close()
        self._pipe.send(case)
        if not self._pipe.poll(_PATIENCE):
            self._stop()
            return f"no answer in {_PATIENCE} s"
        try:
            fault, paths = self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            code, said = self._stop(), self._errors.read()
            assertion = re.search("Assertion .*", said)
            return f"exit code {code} {assertion[0] if assertion else ''}\n{said[-2000:]}"
        self.paths.update(paths)
        return fault

    def _stop(self):
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        process.join()
        self._pipe.close()
        return process.exitcode


def _serve(pipe, errors):
    os.dup2(os.open(errors, os.O_WRONLY | os.O_APPEND), 2)
    while True:
        try:
            case = pipe.recv()
        except EOFError:
            return
        signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
        try:
            pipe.send(_try(case))
        except Exception as error:
            pipe.send((f"{type(error).__name__}\n{traceback.format_exc(-6)}", ()))


def _try(case):
    with ExitStack() as stack:
        crews, jobs, sliced, streamed, redone, on_changes = (
            stack.enter_context(patch.object(*x, autospec=True, side_effect=getattr(*x)))
            for x in (
                (Crew, "run"),
                (workers, "job"),
                (SlicedRun, "_in_slices"),
                (stream, "_run_chain"),
                (redo, "plan_stage"),
                (Course, "body"),
            )
        )
        played = COUNTERS.tapes_played
        if "dump_dir" not in case.options:
            fault, paths = case.fault(), set()
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            fault = case.with_options(dump_dir=folder).fault() or dumps.fault(folder)
            paths = dumps.choices(folder)
    if jobs.called or any(call.args[2] > 1 for call in crews.call_args_list):
        paths.add("threads")
    if sliced.called:
        paths.add("memory slices")
    if redone.called:
        paths.add("redo")
    if on_changes.called:
        paths.add("changes")
    if COUNTERS.tapes_played > played:
        paths.add("tapes")
    if streamed.called:
        paths.add("batches")
    return fault, paths
