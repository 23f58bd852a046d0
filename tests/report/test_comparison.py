import json
from collections import Counter
from html.parser import HTMLParser

import pytest

import spark_bis as bis
from spark_bis.report.scores import Score, recommend
from tests.oracle import figures, frame, placed, skewed

PAIRS = skewed(4000, 200)
MARKUP = "<script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = Counter(), set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data


def test_each_row_has_the_figures_of_its_own_strategy(spark):
    edges = frame(spark, PAIRS)
    result = bis.compare(edges, 13)
    for strategy in ("bisp", "dbisp", "balanced"):
        plan = bis.fit_plan(edges, 13, strategy=strategy)
        assert result.metrics[strategy].to_dict() == figures(placed(plan, PAIRS), 13)
    copies = {name: metrics.avg_replication for name, metrics in result.metrics.items()}
    assert copies["bisp"] < copies["EdgePartition2D"] < copies["RandomVertexCut"] > copies["DBH"]
    assert {metrics.edges for metrics in result.metrics.values()} == {4000}
    assert "DBH *" in str(result) and "EdgePartition2D *" not in str(result)
    assert " ".join(str(result).split()).endswith(result.recommendation)
    assert json.loads(json.dumps(result.to_dict()))["recommended"] == "balanced"
    assert Page(result._repr_html_()).tags["tr"] == 1 + len(copies)


def test_a_layout_that_is_good_already_is_kept(spark):
    result = bis.compare(bis.repartition(frame(spark, PAIRS), 7), 7, strategies=["balanced"])
    assert result.metrics["current"] == result.metrics["balanced"]
    assert result.recommendation.startswith("Keep the current layout")


@pytest.mark.parametrize(("ours", "advice"), [(1.0, "Use"), (1.95, "Keep"), (3.0, "Keep")])
def test_the_advice_follows_the_figures(ours, advice):
    def score(name, copies, rule=None):
        return Score(name, bis.Metrics(9, 9, 3, 1.0, copies, 3, [3] * 3), Counter(), True, rule)

    scores = [score("bisp", ours, bis.make_plan(3)._rule), score("EdgePartition2D", 2.0)]
    assert recommend(scores)[1].startswith(advice)


def test_the_report_is_self_contained_and_users_text_stays_text(spark, tmp_path):
    star = frame(spark, [(MARKUP, str(v)) for v in range(200)], "a string, b string")
    result = bis.compare(star.toDF(MARKUP, "b"), 4, src=MARKUP, dst="b", strategies="balanced")
    assert "EdgePartition2D *" in str(result)
    result.save_report(tmp_path / "r.html", title=MARKUP)
    page = Page((tmp_path / "r.html").read_text())
    assert (page.tags["svg"], page.tags["script"]) == (3, 0)
    assert not page.attributes & {"src", "href"}
    assert page.text.count(MARKUP) == 4  # The title twice, a column, and the heavy vertex.
