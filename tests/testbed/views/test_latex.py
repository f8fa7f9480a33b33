import re
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.views import tables, text
from testbed.views.cells import Cell, Column, Row
from testbed.views.latex.escaping import escaped
from testbed.views.table import Table, tabulate

SAMPLES = Path(__file__).parents[1] / "stored"
ODD = {
    "a_b&c%d$e#f{g}": r"a\_b\&c\%d\$e\#f\{g\}",
    "~^\\": r"\textasciitilde{}\textasciicircum{}\textbackslash{}",
    "<x>|": r"\textless{}x\textgreater{}\textbar{}",
    "--run !`": "-{}-run !{`}",
    "\u00b5m \u03bcm \u2126 \u0391\u03c9": r"$\mu$m $\mu$m $\Omega$ A$\omega$",
    "°C m/s² s⁻¹ x₁": r"$^\circ$C m/s$^{2}$ s$^{-1}$ x$_{1}$",
    "\u22123 -4 a-4 [-inf, inf]": r"$-$3 $-$4 a-4 [$-$$\infty$, $\infty$]",
    "2.5e-07 2e5 inflow": r"$2.5{\times}10^{-7}$ 2e5 inflow",
    "Öl Łódź θ\u0302": r"\"{O}l \L{}\'{o}d\'{z} $\hat{\theta}$",
    "水\n\n\x07": "(U+6C34) (U+0007)",
}


def rates(*shares):
    columns = [Column("Detector", "name"), Column("Rate", "p", "%")]
    return tabulate("Rates", columns, [{"name": "d", "p": p, "p_low": p, "p_high": p} for p in shares])


@pytest.mark.parametrize("words", ODD)
def test_a_name_is_escaped(words):
    assert escaped(words) == ODD[words]


@given(st.lists(st.integers(0, 127) | st.integers(0, 0x3000)).map(lambda codes: "".join(map(chr, codes))))
def test_any_text_gives_ascii_with_closed_groups(words):
    bare = re.sub(r"\\.", "", escaped(words))
    assert bare.isascii() and bare.count("{") == bare.count("}") and bare.count("$") % 2 == 0
    assert not set(bare) & set('%&#~<>"\n')


def test_a_rate_reads_as_0_or_100_only_if_it_is():
    latex = rates(0.9996, 0.00004, 1.0).to_latex()
    for cell in (r"99.96\% [99.96, 99.96]", r"0.004\% [0.004, 0.004]", r"100\% [100, 100]"):
        assert f"d & {cell} \\\\" in latex
    assert "rounded to the nearest digit" in latex
    assert [*map(text.p_value, (0.04996, 0.05004, 0.05, 1e-9))] == ["0.04996", "0.05004", "0.050", "<0.001"]
    assert [*map(text.decimals, (0.99996, 1, 0.0004, 0.75))] == ["0.99996", "1.000", "0.0004", "0.750"]
    assert [text.difference(x, of_shares=True) for x in (-0.00004, 0.9996)] == ["-0.004", "+99.96"]


def test_an_estimate_has_no_digits_that_mean_nothing():
    assert [*map(text.rough, (203324400, 9011.7, 0.03333))] == ["2.03e+08", "9010", "0.0333"]
    assert text.rounded_down(36599557, 3) == "3.65e+07"
    for ends, shown in (((0.018, 9.6e-11, 0.347), "1.8% [0, 34.7]"), ((0.9, 0.5, 1 - 1e-9), "90% [50, 100]")):
        assert str(Column("", "p", "%").cell(dict(zip(("p", "p_low", "p_high"), ends, strict=True)))) == shown


def test_no_column_goes_on_alone_in_a_second_block():
    header = ["Measure", "First", "Second", "Difference", "p", "Corrected p"]
    cells = ["Delay with misses", "0.0001234 s", "0.0001234 s", "+0.0001234 s", "<0.001", "<0.001"]
    latex = Table("", header, [Row([*map(Cell, cells)])]).to_latex(width=4.2)
    assert "Measure & First & Second \\\\" in latex and "Measure & Difference & p & p" in latex


def test_results_give_their_main_table_or_one_by_name():
    study, benchmark = (testbed.load(SAMPLES / name) for name in ("format_2", "format_2_benchmark"))
    assert study.to_latex() == tables(study)["summary"].to_latex() and "{table}" not in study.to_latex()
    assert benchmark.to_latex() == tables(benchmark)["leaderboard"].to_latex()
    assert "Do not quote these figures" in benchmark.to_latex()
    assert "\\caption{Harm}\n\\label{tab:a_b}" in study.to_latex("harm", label="tab:a_b")
    for keys, said in (
        ({"table": "harms"}, "mean 'harm'"),
        ({"label": "a}"}, "label"),
        ({"width": 252}, "inches"),
    ):
        with pytest.raises(testbed.ConfigError, match=said):
            study.to_latex(**keys)


def test_a_long_table_goes_on_and_loses_no_row():
    latex = rates(*(k / 1000 for k in range(1, 201))).to_latex(caption="5% of all")
    assert re.findall(r"^d & ([\d.]+)", latex, re.MULTILINE) == [f"{k / 10:g}" for k in range(1, 201)]
    assert latex.count(r"\caption{5\% of all}") == 1 and latex.count("Detector & Rate") > 4


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
def test_every_table_compiles_with_booktabs_alone_and_fits_the_page(tmp_path):
    from pypdf import PdfReader

    letters = [chr(k) for span in ((32, 0x180), (0x370, 0x400), (0x2000, 0x2230)) for k in range(*span)]
    names = ["".join(letters[k : k + 16]) for k in range(0, len(letters), 16)]
    wide = {"name": "d", **{f"k{k}": 1000.5 + k for k in range(30)}}
    found = [
        Table("odd", ["[Name]", "*"], [Row([Cell(name), Cell("1")]) for name in ("[first", "*second", *ODD)]),
        Table("letters", ["Name"], [Row([Cell(name)]) for name in names]),
        Table("prose", ["Name", "Text"], [Row([Cell("n" * 90), Cell("a/b_" * 50)])], notes=["x" * 200]),
        tabulate("wide", [Column(key, key) for key in wide], [wide]),
        testbed.compare(SAMPLES / "format_2"),
        *(
            table
            for sample in SAMPLES.glob("format_[!1]*")
            for table in tables(testbed.load(sample)).values()
        ),
    ]
    parts = [
        table.to_latex(label=f"t{k}") + r"\clearpage" + table.to_latex() for k, table in enumerate(found)
    ]
    parts.append(rates(*[0.5] * 2000).to_latex(caption="more floats than LaTeX can keep waiting"))
    column = r"\clearpage\begin{minipage}{3.4in}" + found[4].to_latex(width=3.4) + r"\end{minipage}"
    document = [
        r"\documentclass{article}\usepackage{booktabs}\begin{document}",
        *parts,
        column,
        r"\end{document}",
    ]
    (tmp_path / "paper.tex").write_text("\n".join(document), encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    log = (tmp_path / "paper.log").read_text(errors="replace")
    assert done.returncode == 0, log[-2000:]
    assert not re.findall(r"(?:Overfull|Float too large|Missing character).*", log)
    pages = PdfReader(tmp_path / "paper.pdf").pages
    printed = "".join(page.extract_text() for page in pages[:3])
    assert all(words in printed for words in ("first 1", "*second", "&c%d", "<x>|"))
