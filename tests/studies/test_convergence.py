"""ConvergenceStudy, on errors whose rates are known."""

import csv
import signal

import numpy as np
import pytest
from reference import DATA

from fiat_doubleforms import ConvergenceStudy

pytestmark = pytest.mark.quick


def filled(*arguments, **options):
    study = ConvergenceStudy(*arguments, readings=["iterations"], **options)
    for n in (2, 4, 10):
        study.add(size=1 / n, unknowns=5 * n**3, iterations=n, stress=3 / n**2, mean_flow=7 / n**3)
    return study


def test_rates_by_size_and_by_unknowns():
    study = filled(show=False)
    assert study.rates("stress") == pytest.approx([2, 2])
    assert study.rates("mean_flow", by="unknowns") == pytest.approx([1, 1])
    assert filled(by="unknowns").rows[-1]["stress_rate"] == pytest.approx(2 / 3)


def test_the_table_is_printed_as_it_comes(capsys):
    study = filled("A title")
    assert capsys.readouterr().out == f"A title\n{study}\n"
    header, *lines = study.table().splitlines()
    assert {len(line) for line in lines} == {len(header)}
    assert lines[1].split() == ["0.25", "320", "4", "1.875e-01", "2.00", "1.094e-01", "3.00"]


def test_the_files(tmp_path):
    study = filled("A title", tmp_path / "new")
    assert {path.name for path in study.folder.iterdir()} == {
        f"convergence.{suffix}" for suffix in ("csv", "png", "tex")
    }
    with (study.folder / "convergence.csv").open() as file:
        assert {k: float(v) for k, v in list(csv.DictReader(file))[-1].items()} == study.rows[-1]
    assert (study.folder / "convergence.tex").read_text() == (DATA / "table-1.tex").read_text()


def test_the_plot_has_reference_slopes():
    (axes,) = filled(show=False).plot().axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    slopes = [np.polyfit(*np.log(line.get_data()), 1)[0] for line in axes.lines[1::2]]
    assert slopes == pytest.approx([2, 3])
    assert [line.get_label() for line in axes.lines[1::2]] == ["slope 2", "slope 3"]


@pytest.mark.filterwarnings("error")
def test_errors_that_have_no_rate(tmp_path):
    study = ConvergenceStudy(folder=tmp_path)
    for size, error in ((1, 1), (1, 0.5), (0.5, 0), (0.25, np.nan), (0.1, np.complex128(1e-3))):
        study.add(size=size, u=error)
    assert np.isnan(study.rates("u")).all()


def test_ctrl_c_waits_for_the_row_and_its_fields(tmp_path):
    (tmp_path / "old.vtu").touch()
    study = ConvergenceStudy(folder=tmp_path, replaces="*.vtu")
    assert (tmp_path / "old.vtu").exists()

    def save(folder):
        signal.raise_signal(signal.SIGINT)
        (folder / "new.vtu").touch()

    with pytest.raises(KeyboardInterrupt):
        study.add(size=1, u=1, save=save)
    assert [path.name for path in tmp_path.glob("*.vtu")] == ["new.vtu"]
    assert (tmp_path / "convergence.csv").read_text().count("\n") == 2


def test_progress_is_shown_only_on_a_terminal(capsys, monkeypatch):
    assert list(ConvergenceStudy().progress("abc")) == list("abc")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    list(ConvergenceStudy().progress("abc"))
    assert "0/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"h": 1, "u": 1}, "goes by 'size'"),
        ({"size": 0, "u": 1}, "positive and finite"),
        ({"size": 1, "u": -1}, "Pass its abs"),
        ({"size": 1, "u": 1 + 1j}, "complex number"),
        ({"size": 1, "u": [1, 2]}, "one number, not a list"),
        ({"size": 1, "v": 1}, "the same quantities"),
    ],
)
def test_a_bad_row_is_refused_and_not_kept(row, message):
    study = ConvergenceStudy()
    study.add(size=2, u=1)
    with pytest.raises((ValueError, TypeError), match=message):
        study.add(**row)
    assert len(study.rows) == 1


def test_other_mistakes(tmp_path):
    with pytest.raises(ValueError, match="no error 'iterations', but"):
        filled().rates("iterations")
    (tmp_path / "convergence.png").mkdir()
    with pytest.raises(ValueError, match="as the output folder: Is a directory"):
        ConvergenceStudy(folder=tmp_path)


def test_a_reading_is_no_column_of_ours():
    readings = {"flow_rate": 1.5e-4, "h": 0.3, "energy_error": -0.3, "u_rate": 7.0, "save": 1}
    study = ConvergenceStudy(readings=readings, show=False)
    for size in (1, 0.5):
        study.add(size=size, u=size**2, self=size, **readings)
    assert study.rows[1] == {
        **{"h": 0.5, "u_error": 0.25, "u_rate": 2, "self_error": 0.5, "self_rate": 1},
        **{"flow_rate": 1.5e-4, "h (reading)": 0.3, "energy_error": -0.3},
        **{"u_rate (reading)": 7, "save": 1},
    }
    assert study.table().split()[-5:] == ["0.00015", "0.3", "-0.3", "7", "1"]
    assert "& flow rate & h (reading) & energy error &" in study.latex()
    assert [line.get_label()[:6] for line in study.plot().axes[0].lines[::2]] == [
        "u erro",
        "self e",
    ]
    with pytest.raises(ValueError, match="no error 'energy'"):
        study.rates("energy")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "in_csv", "in_latex"),
    [
        ("=1+1", "'=1+1", "=1+1"),
        ("a;@b--c", "a;'@b--c", "a;@b-{}-c"),
        (r"$\bm{u}$", r"$\bm{u}$", r"\$\textbackslash{}bm\{u\}\$"),
        ("_σ<1,\n", "_σ<1,\\n", r" $\sigma$$<$1,\textbackslash{}n"),
    ],
)
def test_a_name_is_only_text(name, in_csv, in_latex, tmp_path):
    study = ConvergenceStudy(name.strip() * 30, tmp_path, by=name, readings=[name])
    study.add(**{name: 1, f"{name}!": 0.5})
    assert next(csv.reader(study.csv().splitlines()))[:2] == [in_csv, f"{in_csv}!_error"]
    assert f"{in_latex} & {in_latex}! error & rate" in study.latex()
    assert len(study.table().splitlines()) == 2
    assert len(study.plot().axes[0].get_legend().get_texts()) == 1


def contents(folder):
    files = filter(lambda path: path.is_file(), folder.rglob("*"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def run(folder, *sizes):
    def save(folder):
        (folder / "fields").mkdir(exist_ok=True)
        (folder / "fields" / "u.vtu").write_text(str(size))

    study = ConvergenceStudy(folder=folder, replaces="**/*.vtu")
    for size in sizes:
        study.add(size=size, u=size**2, save=save)
    study.plot(folder / "plot.pdf")
    return contents(folder)


def test_nothing_in_the_folder_is_lost(tmp_path, capsys):
    for name in ("convergence.tex", "convergence.draft.csv", "mine.vtu", "plot.pdf"):
        (tmp_path / name).write_text(f"my own {name}")
    own = contents(tmp_path)
    first = run(tmp_path, 1, 0.25)
    assert "convergence.earlier-1.tex" in capsys.readouterr().out
    second = run(tmp_path, 1)
    assert {*own.values()} < {*first.values()} < {*second.values()}
    assert second["convergence.earlier-2.csv"] == first["convergence.csv"]
    assert second["convergence.earlier-2/fields/u.vtu"] == b"0.25"
    run(tmp_path, 1, 0.25)
    assert run(tmp_path, 1).keys() == run(tmp_path, 1, 0.25).keys()


def test_a_run_that_is_repeated_leaves_no_copy(tmp_path):
    assert run(tmp_path, 1, 0.5) == run(tmp_path, 1, 0.5)
    assert not [*tmp_path.glob("*earlier*")]


def test_two_studies_with_one_name_lose_no_row(tmp_path):
    studies = [ConvergenceStudy(folder=tmp_path) for _ in range(2)]
    for size in (1, 0.5):
        for power, study in enumerate(studies):
            study.add(size=size, u=size**power + power)
    assert {study.csv().encode() for study in studies} < {*contents(tmp_path).values()}
