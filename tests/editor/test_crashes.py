"""A plugin that kills its process marks its block."""

import pytest
from stream_blocks import until

from afdmkit.editor._crashes import culprits
from afdmkit.editor._workbench import Workbench

PLUGIN = """
import faulthandler, os
import afdmkit

class Harmless(afdmkit.Block):
    def work(self, items):
        return items

class Deadly(afdmkit.Block):
    how: str = afdmkit.param("exit")

    def work(self, items):
        return die(self.how)

def die(how):
    os._exit(7) if how == "exit" else faulthandler._sigsegv()
"""
GRAPH = """extends = "link"
connect = ["modulator -> first -> second -> channel"]
blocks = { first = { type = "harmless" }, second = { type = "deadly", how = "HOW" } }
variables = { scenes = 4, frames = 2 }"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("how", "workers", "blamed", "words"),
    [
        ("exit", 1, ["second"], "(exit status 7). It was in second (höllisch.py, line 13)."),
        ("segfault", 1, ["second"], "It was in second (höllisch.py, line 13)."),
        ("exit", 2, ["first", "second"], "A plugin may be the cause: first, second."),
    ],
)
def test_a_hard_crash_marks_the_block_that_was_working(tmp_path, how, workers, blamed, words):
    (tmp_path / "höllisch.py").write_text(PLUGIN)
    workbench = Workbench(tmp_path, lambda message: None, workers=workers)
    try:
        workbench.do_plugin("höllisch.py")
        workbench.do_text(GRAPH.replace("HOW", how))
        workbench.do_run()
        until(lambda: workbench.runner.status["state"] in ("failed", "done"))
        status = workbench.runner.status
    finally:
        workbench.runner.close()
    assert status["blocks"] == blamed and words in status["error"]


def test_the_innermost_plugin_is_blamed_and_without_a_trace_all_are_suspects(tmp_path):
    log, code = tmp_path / "log", '{"outer": [["a.py", 1, 4]], "inner": [["a.py", 5, 9]]}\n'
    calls = [("numpy.py", 3), ("a.py", 5), ("a.py", 4)]
    log.write_text(code + "".join(f'  File "{file}", line {n} in work\n' for file, n in calls))
    assert culprits(log)[0] == ["inner"]
    log.write_text(code)
    assert culprits(log)[0] == ["outer", "inner"]
    log.write_text("")
    assert culprits(log) == ([], "")
