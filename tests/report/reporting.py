"""The report's steps on one rank, for a stored run or a made-up record."""

import html
import re

from hpc_mlehl.parallel.team import Team
from hpc_mlehl.report.page import write_report
from hpc_mlehl.report.passes import analysed
from hpc_mlehl.report.source import reader_of
from hpc_mlehl.runs.run import Run
from hpc_mlehl.runs.whole import WholeRun

ALONE = Team()


def reader(run):
    return reader_of(run if isinstance(run, Run) else WholeRun(run))


def analysis(run):
    return analysed(ALONE, reader(run))


def findings(run, column="where"):
    """The verdict and the outliers of each family that is not simply zero."""
    judged = analysis(run).families
    return {
        shape.name: (judged.word(k), *judged.outliers(k)[column])
        for k, shape in enumerate(judged.shapes)
        if judged.present[k]
    }


def text_of(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def page_text(record, folder):
    write_report(ALONE, WholeRun(record), folder, folder)
    return text_of(folder)
