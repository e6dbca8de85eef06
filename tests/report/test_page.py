"""The page as a file."""

import html.parser

import pytest
import support


class Tags(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.found = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.found.append((tag, dict(attributes)))


@pytest.mark.parametrize(
    ("simulation", "learning", "plots"),
    [
        (["--sites", 140, "--beta", 1, "--shots", 10**5], ["--tol", 0.1], 6),
        (["--sites", 4, "--beta", 1], ["--walltime", 0], 2),
        (["--sites", 6, "--state", "ground"], ["--state", "ground"], 5),
    ],
)
@pytest.mark.usefixtures("native_patches")
def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path, simulation, learning, plots):
    case, run = support.simulated(tmp_path, *simulation, "--tol", 1e-4), tmp_path / "<script>&"
    support.mlehl("learn", case / "measurements.csv", *learning, "--out", run)
    assert support.mlehl("report", run) == 0
    tags = Tags((run / "report.html").read_text(encoding="utf-8")).found
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == len(list((run / "plots").glob("*.png"))) == plots
    assert all(source.startswith("data:image/png") for source in sources)
    assert not {"script", "link"} & {tag for tag, _ in tags}
