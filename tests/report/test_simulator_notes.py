"""Whatever a simulator notes for the result is shown wherever the result is."""

import html

import calframe
from command_line import write_study

NOTE = "The mesh <b>[coarse]</b> was chosen & used."
PLUGIN = f"""
from dataclasses import dataclass
import calframe

@dataclass
class Noting(calframe.Simulator):
    says: bool = True

    def evaluate(self, x, theta):
        return theta[0] * x[:, 0]

    def notes_for_result(self):
        return [{NOTE!r}, "A second note."] if self.says else ["A second note."]

@calframe.hookimpl
def calframe_simulators():
    return {{"noting": Noting}}
"""


def study(folder):
    (folder / "noting.py").write_text(PLUGIN)
    simulator = {"name": "noting", "says": True}
    return write_study(folder, simulator=simulator, plugins=["noting.py"], estimator="ols")


def test_in_the_terminal_the_report_and_a_notebook(tmp_path, cli):
    reply = cli("run", study(tmp_path), "report=true")
    assert f"\n{NOTE}\n\nA second note.\n" in reply.out
    folder = reply.out.split("Run folder: ")[1].splitlines()[0]
    result = calframe.load(folder)
    for page in (result.folder / "report.html").read_text("utf-8"), result._repr_html_():
        assert page.count(html.escape(NOTE)) == page.count("A second note.") == 1


def test_once_in_a_comparison_of_estimators(tmp_path, cli):
    assert cli("compare", study(tmp_path), "--estimators", "l2,ols").out.count(NOTE) == 1


def test_a_multirun_says_which_jobs_they_are_about(tmp_path, cli):
    reply = cli("run", study(tmp_path), "-m", "simulator.says=false,true", "report=true")
    assert f"\nA second note.\n\nJob 1: {NOTE}\n" in reply.out
    folder = tmp_path / reply.out.split("Run folders: ")[1].splitlines()[0]
    assert f"<p>Job 1: {html.escape(NOTE)}</p>" in (folder / "report.html").read_text("utf-8")
