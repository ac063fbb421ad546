"""The report says and shows what the result holds, whatever the shape of the study."""

import base64
import io
import json
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import calframe
from calframe._report.page import comparison_page
from calframe._report.page import report_page as page_of
from calframe._storage.record import Job
from command_line import python, write_study

TEXTS = ["<b>x</b>", "$a_{$", "[red]", "=1+1", "_under", "温度 & тепло"]
T = np.linspace(0, 1, 21)
SAMPLER = {"name": "bayes_ko", "ess": 20, "max_draws": 200}


def report_page(result, drawn=None):
    return page_of(result, result._data.fitted, result.figures() if drawn is None else drawn)


class Page(HTMLParser):
    """A page's tags and text, and its images as parsed SVG."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)
        self.text = " ".join(self.text.split())
        sources = [image["src"].partition("base64,")[2] for image in self.all("img")]
        self.images = [ElementTree.fromstring(base64.b64decode(source)) for source in sources]
        self.labels = [t.text for svg in self.images for t in svg.iterfind(".//{*}text")]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def all(self, tag):
        return [attributes for name, attributes in self.tags if name == tag]


def noise(*shape, sd=0.05):
    return np.random.default_rng(1).normal(0, sd, shape)


def line(x, theta):
    return theta[0] * x[:, 0]


def slope(simulator=line, x=T, y=None, **keys):
    y = 3 * x + x**2 + noise(len(x)) if y is None else y
    return calframe.calibrate(simulator, x, y, **{"parameters": {"slope": (1, 6)}, **keys})


def awkward(**keys):
    """Every name is one of TEXTS; there are text levels, a fixed parameter and a log scale."""
    x = {TEXTS[0]: np.tile(T[::3], 2), TEXTS[2]: np.repeat(TEXTS[1::2][:2], 7)}
    return calframe.calibrate(
        lambda x, theta: theta[0] * x[:, 0] + x[:, 1] + theta[1] * theta[2],
        x,
        3 * x[TEXTS[0]] + np.repeat([1, 2], 7) + noise(14),
        inputs={TEXTS[0]: (0, 1), TEXTS[2]: {"levels": TEXTS[1::2][:2]}},
        parameters={
            TEXTS[4]: {"bounds": (0.01, 100), "scale": "log"},
            TEXTS[1]: {"levels": ["$b^$", TEXTS[0]]},
            "held": {"levels": [1.0]},
        },
        response=TEXTS[5],
        noise_sd=0.05,
        **keys,
    )


def five_inputs():
    x = np.random.default_rng(0).random((60, 5))
    y = 2 * x[:, 0] + x[:, 1:].sum(axis=1) ** 2 / 4 + noise(60)
    return slope(lambda x, theta: line(x, theta) + x[:, 1:].sum(1) / 2, x, y, domain="points")


def no_inputs():
    matrix = np.random.default_rng(0).random((12, 11)) * np.repeat([1, 1e4], 6)[:, None]
    return calframe.calibrate(
        lambda x, theta: (matrix @ theta)[None],
        None,
        matrix.sum(axis=1) * (1 + noise(12, sd=1e-3)),
        parameters={f"p{i}": (0, 2) for i in range(11)},
        noise_sd=1e-3,
        noise_power=1,
        estimator="ols",
    )


def two_responses():
    def simulator(x, theta):
        return np.column_stack([line(x, theta), 1e6 * theta[0] ** 2 * x[:, 0]])

    y = simulator(T[:, None], [3]) + noise(21, 2) * [1, 1e7]
    return slope(simulator, y=y, response=["near", "far"])


def text_input():
    x = {"alloy": np.repeat(TEXTS[:3], 4)}
    y = np.repeat([3, 6.3, 8.8], 4) + noise(12)
    return slope(lambda x, t: t[0] * (x[:, 0] + 1), x, y, inputs={"alloy": {"levels": TEXTS[:3]}})


def gap(x, theta):
    return np.where(np.abs(x[:, 0] - 0.525) < 0.02, np.nan, line(x, theta))


STUDIES = {
    "line": slope,
    "exact": lambda: slope(y=4 * T + T * np.sin(5 * T), noise_sd=0),
    "perfect": lambda: slope(y=3 * T, noise_sd=0, estimator="ols"),
    "emulated": lambda: slope(
        lambda x, t: np.sin(t[0] * x[:, 0]) + line(x, t), design={"runs": 12}
    ),
    "rivals": lambda: slope(lambda x, t: (t[0] - 3.5) ** 2 * x[:, 0]),
    "rho": lambda: slope(lambda x, t: x[:, 0] ** (t[0] / 3), estimator=SAMPLER | {"rho": (1, 6)}),
    "fixed": lambda: slope(parameters={"slope": {"levels": [3.5]}}),
    "gap": lambda: slope(gap, domain="points", estimator="ols"),
    "awkward": awkward,
    "awkward_sampled": lambda: awkward(estimator=SAMPLER),
    "five_inputs": five_inputs,
    "no_inputs": no_inputs,
    "two_responses": two_responses,
    "text_input": text_input,
    "many": lambda: slope(x=np.repeat(np.linspace(0, 1, 50), 2000), estimator="ols"),
}


@cache
def report(name):
    """A study's result, figures, and page as text and parsed."""
    result = STUDIES[name]()
    drawn = result.figures()
    html = report_page(result, drawn)
    return result, drawn, html, Page(html)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", STUDIES)
def test_every_shape_of_study_gets_one_small_described_file(name):
    result, drawn, html, page = report(name)
    assert {"fit", "discrepancy"} <= set(drawn)
    assert len(page.images) == sum(len(f.axes) + len(f.legends) for f in drawn.values())
    assert all(image["alt"] and image["src"].startswith("data:") for image in page.all("img"))
    assert len(page.all("figcaption")) == len(drawn)
    assert not any(page.all(tag) for tag in ("script", "link", "a", "iframe"))
    assert all(warning["message"] in page.text for warning in result.warnings)
    assert not re.search(r"\b(None|nan)\b", page.text)
    assert len(html) < 500_000
    for svg in page.images:
        used = re.findall(r'(?:href="|url\()#(\w+)', ElementTree.tostring(svg, "unicode"))
        assert set(used) <= {element.get("id") for element in svg.iter()}


def test_only_the_figures_that_apply_are_drawn():
    common = ["fit", "discrepancy", "residuals"]
    assert list(report("line")[1]) == [*common, "profiles"]
    assert list(report("emulated")[1]) == [*common, "profiles", "emulator", "budget"]
    assert list(report("rho")[1]) == [*common, "posterior", "pairs", "traces"]
    assert list(report("fixed")[1]) == common


def test_the_fit_and_the_discrepancy_show_the_results_own_predictions():
    result, drawn, *_ = report("line")
    data, simulator, reality = (own.get_xydata() for own in drawn["fit"].axes[0].lines)
    assert data == pytest.approx(np.column_stack([T, 3 * T + T**2 + noise(21)]))
    assert simulator[:, 1] == pytest.approx(result.theta["slope"] * simulator[:, 0])
    predicted = result.predict(reality[:, 0])
    assert reality[:, 1] == pytest.approx(predicted.mean)
    band = drawn["fit"].axes[0].collections[1].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((predicted.lower.min(), predicted.upper.max()))
    residuals, _, discrepancy = (own.get_ydata() for own in drawn["discrepancy"].axes[0].lines)
    assert residuals == pytest.approx(data[:, 1] - result.theta["slope"] * T)
    assert discrepancy == pytest.approx(reality[:, 1] - simulator[:, 1])


def test_each_response_is_drawn_in_its_own_units():
    result, drawn, *_ = report("two_responses")
    ends = {axes.get_ylabel(): axes.lines[1].get_ydata()[-1] for axes in drawn["fit"].axes}
    found = result.theta["slope"]
    assert ends == pytest.approx({"near": found, "far": 1e6 * found**2})


def test_the_panels_follow_the_layout_of_the_measurements():
    def panels(name):
        return report(name)[1]["fit"].axes

    titles = [axes.get_title() for axes in panels("awkward")]
    assert titles == ["[red] = $a_{$", "[red] = =1+1"]
    assert len(panels("five_inputs")) == 1 + 5
    # The responses are of two very different sizes.
    assert [len(axes.get_yticks()) for axes in panels("no_inputs")] == [6, 6]
    assert "1,000 of the 100,000 measurements are drawn" in report("many")[3].text
    assert "Gaps are where" in report("gap")[3].text


def test_the_profile_marks_the_rival_minimum():
    result, drawn, _, page = report("rivals")
    _, best, rival = (own.get_xydata()[0] for own in drawn["profiles"].axes[0].lines)
    assert best == pytest.approx([result.theta["slope"], result.distance])
    assert best[0] + rival[0] == pytest.approx(7, abs=1e-4)
    assert "Other minima" in page.text


@pytest.mark.parametrize("name", ["line", "exact"])
def test_the_answer_has_digits_enough_for_its_interval(name):
    result, *_, page = report(name)
    said = re.search(r"slope = (\S+) \(95% interval (\S+) to (\S+)\)", page.text).groups()
    low, high = result.interval["slope"]
    expected = [result.theta["slope"], low, high]
    assert list(map(float, said)) == pytest.approx(expected, rel=1e-11, abs=(high - low) / 50)
    assert result.to_dict()["interval_for"] in page.text


def test_the_advice_follows_the_larger_part_of_the_budget():
    result = report("emulated")[0]
    for field, wanted, unwanted in [
        (2, "measurements", "simulator runs"),
        (0.5, "simulator runs", "measurements"),
    ]:
        budget = {"slope": {"field": field, "emulator": 1.0, "quadrature": None}}
        page = report_page(replace(result, error_budget=budget), {})
        assert f"More {wanted} would help" in page
        assert f"More {unwanted} would help" not in page


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", ["awkward", "awkward_sampled"])
def test_users_text_stays_text(name):
    result, drawn, _, page = report(name)
    summary = Page(result._repr_html_())
    assert not page.all("b") + summary.all("b")
    assert all(
        text in page.text and text in summary.text for text in (TEXTS[0], TEXTS[1], TEXTS[4])
    )
    assert {TEXTS[0], TEXTS[1], TEXTS[4], TEXTS[5], "$b^$"} <= set(page.labels)
    drawn["fit"].savefig(io.BytesIO(), format="png")


def test_control_characters_in_a_name_do_not_break_the_images():
    page = Page(report_page(slope(response="a\x07b\n" + "long " * 60)))
    assert any(label.startswith("a b long") and "…" in label for label in page.labels)


def test_figures_display_and_save_and_leave_matplotlib_alone(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40}):
        before = dict(matplotlib.rcParams.copy())
        figure = report("line")[0].figures()["fit"]
        shown = figure._repr_png_()
        assert dict(matplotlib.rcParams.copy()) == before
    assert isinstance(figure, Figure)
    figure.savefig(tmp_path / "fit.png")
    assert np.array_equal(imread(io.BytesIO(shown)), imread(tmp_path / "fit.png"))


def test_the_summary_needs_no_matplotlib_and_the_report_no_pyplot(tmp_path):
    report("line")[0].save(tmp_path)
    script = (
        "import sys, calframe; result = calframe.load('.'); html = result._repr_html_()\n"
        "assert 'slope' in html and '<style' not in html and 'matplotlib' not in sys.modules\n"
        "result.write_report('report.html'); assert 'matplotlib.pyplot' not in sys.modules"
    )
    reply = python("-c", script, cwd=tmp_path)
    assert reply.code == 0, reply.err


def test_a_bare_record_gets_a_page_without_figures(tmp_path):
    record = report("rivals")[0].to_dict() | {"distance": None}
    for key in ("interval", "standard_error", "error_budget", "interval_for"):
        del record[key]
    (tmp_path / "result.json").write_text(json.dumps(record))
    page = Page(calframe.load(tmp_path).write_report(tmp_path / "r.html").read_text("utf-8"))
    assert not page.images
    assert "no intervals" in page.text
    assert "model.npz" in page.text


def test_a_simulator_that_refuses_new_inputs_loses_only_the_fit(caplog):
    def measured_only(x, theta):
        assert np.isin(x, T).all(), "no such case"
        return line(x, theta)

    page = Page(report_page(slope(measured_only, domain="points", estimator="ols")))
    assert "are not drawn" in page.text
    assert "Distance profiles" in page.text
    assert "no such case" in caplog.text


def test_the_reports_command_reproduces_the_run(cli, tmp_path):
    study = write_study(tmp_path / "it's a <study>", output_dir="out", report=True)
    first = cli("run", study, "parameters.slope.bounds=[1, 3.5]", "--json").json()
    (path,) = study.parent.glob("out/*/report.html")
    command = Page(re.search("<pre>.*</pre>", path.read_text("utf-8"))[0]).text
    again = cli(*shlex.split(command)[1:], "report=false", "--json").json()
    assert again["theta"] == first["theta"] == {"slope": 3.5}
    assert list(study.parent.glob("out/*/report.html")) == [path]


def test_a_multirun_gets_one_page_that_links_its_jobs(cli, tmp_path):
    study = write_study(tmp_path, output_dir="out", report=True)
    cli(
        "run",
        study,
        "-m",
        "seed=3",
        "parameters.slope.bounds=[1,6],[6,1],[1,3]",
        "hydra.sweep.subdir=jobs/${hydra.job.num}",
    )
    (path,) = tmp_path.glob("out/*/report.html")
    page = Page(path.read_text("utf-8"))
    links = [unquote(link["href"]) for link in page.all("a")]
    assert links == ["jobs/0/report.html", "jobs/2/report.html"]
    assert all((path.parent / link).exists() for link in links)
    for text in ("1 of 3 failed", "must rise", "at_bound", "slope = 3.7", "Every job has seed=3"):
        assert text in page.text
    assert {"0: [1,6]", "2: [1,3]", "slope"} <= set(page.labels)


def test_jobs_can_have_different_parameters():
    outcomes = [
        Job([f"case={n}"], own, own._data.fitted.space)
        for n in ("line", "awkward", "rho", "fixed")
        for own in report(n)[:1]
    ]
    page = Page(comparison_page(outcomes))
    assert {"slope", "rho", TEXTS[4], TEXTS[1], TEXTS[0]} <= set(page.labels)


def test_a_browser_shows_every_image_within_a_phones_width(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed.")
    # Chromium's window cannot be as narrow as a phone, but a frame can.
    (tmp_path / "phone.html").write_text(
        '<iframe src="report.html" width="360" onload="const d = this.contentDocument;'
        "document.body.textContent = JSON.stringify([d.documentElement.scrollWidth,"
        '[...d.images].map(image => image.naturalWidth && image.width)])"></iframe>'
    )
    *_, html, page = report("no_inputs")
    (tmp_path / "report.html").write_text(html, "utf-8")
    offline = ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    offline.append("--host-resolver-rules=MAP * ~NOTFOUND")
    local = ["--no-sandbox", "--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'p'}"]
    command = [browser, "--headless", *offline, *local, "--dump-dom"]
    done = subprocess.run(
        [*command, (tmp_path / "phone.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    width, images = json.loads(Page(done.stdout).text)
    assert width <= 360
    assert len(images) == len(page.images)
    assert min(images) > 100


def test_panels_run_along_the_input_that_matters_most():
    x = np.array([(a, b) for a in np.linspace(0, 1, 6) for b in np.linspace(0, 1, 4)])
    y = 0.1 * x[:, 0] + 3 * x[:, 1] + np.random.default_rng(0).normal(0, 0.01, 24)
    result = calframe.calibrate(
        lambda x, theta: 0.1 * x[:, 0] + theta[0] * x[:, 1],
        x,
        y,
        inputs={"weak": (0, 1), "strong": (0, 1)},
        parameters={"slope": (0, 5)},
    )
    assert {axes.get_xlabel() for axes in result.figures()["fit"].axes} == {"strong"}
