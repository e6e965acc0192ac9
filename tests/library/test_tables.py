import json
import logging
from datetime import date
from decimal import Decimal
from pathlib import Path

import msgspec
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from click.testing import CliRunner

from stream_agg import StreamAggError, StreamAggWarning, compare, consensus
from stream_agg.cli.main import cli
from stream_agg.events.output import ConsensusEvent
from stream_agg.outputs.rows import consensus_rows
from tests.services.rig import newest

pytestmark = pytest.mark.filterwarnings("error::stream_agg.StreamAggWarning")

SAMPLES = Path(__file__).parents[2] / "examples" / "data"
READERS = {
    "pandas": lambda path: pd.read_csv(path, dtype={"match": str}),
    "polars": lambda path: pl.read_csv(
        path, try_parse_dates=True, schema_overrides={"match": pl.String}
    ),
    "arrow": lambda path: pyarrow.csv.read_csv(
        path, convert_options=pyarrow.csv.ConvertOptions(column_types={"match": pa.string()})
    ),
}
BETS = {
    "question": ["rain", "rain", "snow"],
    "forecaster": ["Ada", "Ben", "Ada"],
    "time": ["2024-01-15", "2024-01-16", "2024-01-16"],
    "probability": [0.7, 0.1, 0.2],
}
MAKERS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}


def rows(table):
    """With None for pandas's NaN."""
    found = nw.from_native(table).rows(named=True)
    return [{name: None if cell != cell else cell for name, cell in row.items()} for row in found]


def command(*arguments):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def replayed(*arguments):
    events = [
        e for e in map(json.loads, command("replay", *arguments).splitlines()) if "status" in e
    ]
    final = (event for _, event in sorted(newest(events, "domain", "question").items()))
    return [
        msgspec.structs.asdict(row)
        for event in final
        for row in consensus_rows(msgspec.convert(event, ConsensusEvent))
    ]


@pytest.mark.parametrize("library", READERS)
@pytest.mark.parametrize(
    ("name", "options", "flags"),
    [
        ("forecasts", {}, []),
        ("demand", {"method": "median"}, ["--method", "median"]),
        ("matches", {"outcomes": SAMPLES / "results.csv"}, ["--outcomes", SAMPLES / "results.csv"]),
        ("sales", {"wide": {"forecaster": ["Ada", "Ben"]}}, ["--wide", "forecaster=Ada,Ben"]),
        ("growth", {"missing": -999, "domain_name": "g"}, ["--missing=-999", "--domain-name=g"]),
    ],
)
def test_the_consensus_of_a_frame_is_that_of_its_file(library, name, options, flags):
    frame = READERS[library](SAMPLES / f"{name}.csv")
    table = consensus(frame, **options)
    assert type(table) is type(frame)
    assert rows(table) == replayed(SAMPLES / f"{name}.csv", *flags) != []


def test_the_consensus_of_a_real_survey_is_that_of_its_file(data, tmp_path):
    path = tmp_path / "survey.csv"
    lines = next(data.glob("raw/spf-us/*UNEMP*.csv*")).read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:150]))
    options = {"column": {"forecaster": "id"}, "wide": {"horizon": "UNEMP[2-6]"}}
    flags = ["--column=forecaster=id", "--wide=horizon=UNEMP[2-6]", "--first-horizon=0"]
    with pytest.warns(StreamAggWarning, match="from row 88"):
        table = consensus(pd.read_csv(path), **options, first_horizon=0, missing=[-999])
    assert rows(table) == replayed(path, *flags, "--missing=-999") != []


def test_outcomes_may_be_a_frame_of_any_library():
    matches, results = SAMPLES / "matches.csv", SAMPLES / "results.csv"
    table = consensus(READERS["pandas"](matches), outcomes=READERS["polars"](results))
    assert rows(table) == replayed(matches, "--outcomes", results)


def test_pandas_times_at_midnight_are_dates():
    path = SAMPLES / "demand.csv"
    frame = pd.read_csv(path, parse_dates=["forecast_date", "target_date"])
    assert rows(consensus(frame)) == replayed(path)


def test_a_pandas_period_is_that_period():
    frame = pd.read_csv(SAMPLES / "sales.csv")
    frame = frame.set_index(pd.PeriodIndex(frame.pop("month"), freq="M"))
    assert rows(consensus(frame)) == replayed(SAMPLES / "sales.csv")
    with pytest.warns(StreamAggWarning, match="no time column"):
        unnamed = consensus(frame.rename_axis(None))
    assert set(unnamed["question"]) == set(map(str, frame.index))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas, pa.table])
def test_an_hour_that_a_zone_repeats_is_told_apart(make):
    times = pd.to_datetime(["2024-11-03 05:30Z", "2024-11-03 06:30Z", "2024-11-03 05:30Z"])
    frame = make(pd.DataFrame(BETS | {"time": times.tz_convert("America/New_York")}))
    assert [row["time"] for row in rows(consensus(frame))] == list(times[1:])


def zoned():
    return pd.to_datetime(BETS["time"], utc=True).tz_convert("Asia/Kolkata")


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.DataFrame(BETS).set_index(["question", "forecaster"]),
        lambda: pd.DataFrame(BETS).set_index("question", drop=False),
        lambda: pd.DataFrame(BETS, index=[9, 9, 4]),
        lambda: pd.DataFrame(BETS).astype("category"),
        lambda: pd.DataFrame(BETS).convert_dtypes(),
        lambda: pd.DataFrame(BETS).convert_dtypes(dtype_backend="pyarrow"),
        lambda: pd.DataFrame(BETS).astype({"probability": "float32"}),
        lambda: pd.DataFrame(BETS | {"time": zoned()}),
        lambda: pd.DataFrame(BETS | {"probability": [0.7, "10%", Decimal("0.2")]}),
        lambda: pd.DataFrame(BETS | {"question": [" rain", "rain ", "snow"], 7: [[1], {}, None]}),
        lambda: pd.DataFrame(BETS).reindex([0, 5, 1, 2]),
        lambda: pl.LazyFrame(BETS),
        lambda: pl.DataFrame(BETS).cast({"question": pl.Categorical, "probability": pl.Float32}),
        lambda: pl.DataFrame(BETS).cast({"forecaster": pl.Enum(["Ben", "Ada"])}),
        lambda: pl.DataFrame(BETS | {"time": zoned().to_pydatetime().tolist(), "x": [None] * 3}),
        lambda: pa.table(BETS | {"question": pa.array(BETS["question"]).dictionary_encode()}),
        lambda: pa.table(BETS | {"question": pa.array(BETS["question"], pa.string_view())}),
        lambda: pa.table([*BETS.values(), [1] * 3, [2] * 3], names=[*BETS, "x", "x"]),
        lambda: pd.DataFrame(BETS | {"x": 1, "y": 2}).rename(columns={"y": "x"}),
        lambda: pd.DataFrame(BETS, index=pd.to_datetime(BETS["time"])).drop(columns="time"),
        lambda: pa.table(BETS | {"time": pa.array(zoned().as_unit("ns"))}),
        lambda: pa.table(BETS | {"time": list(map(date.fromisoformat, BETS["time"]))}),
        lambda: pa.table(BETS | {"probability": list(map(Decimal, ("0.70", "0.10", "0.20")))}),
    ],
)
def test_how_a_frame_holds_its_values_makes_no_difference(make):
    assert rows(consensus(make())) == rows(consensus(pa.table(BETS)))


@pytest.mark.parametrize("library", MAKERS)
@pytest.mark.parametrize("absent", [None, float("nan")])
def test_null_and_nan_are_no_value(library, absent):
    frame = MAKERS[library](
        BETS | {"probability": [0.7, absent, 0.2], "outcome": [1.0, 1.0, absent]}
    )
    with pytest.warns(StreamAggWarning, match="1, from row 1") as caught:
        table = rows(consensus(frame))
    assert caught[0].filename == __file__
    assert [(row["forecasters"], row["outcome"]) for row in table] == [(1, 1), (1, None)]


@pytest.mark.parametrize("library", MAKERS)
def test_a_cell_may_hold_a_list_of_draws(library):
    frame = {name: BETS[name][:1] for name in ("question", "forecaster", "time")}
    frame["samples"] = [np.arange(1.0, 10)]
    by_level = {row["level"]: row["value"] for row in rows(consensus(MAKERS[library](frame)))}
    assert by_level[0.5] == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize("make", [pa.table, pa.Table.to_pandas])
def test_an_arrow_map_is_a_dict(make):
    frame = {name: BETS[name] for name in ("question", "forecaster", "time")}
    cdfs = [{"1": 0.25, "2": 0.75}] * 3
    mapped = pa.table(frame | {"cdf": pa.array(cdfs, pa.map_(pa.string(), pa.float64()))})
    assert rows(consensus(make(mapped))) == rows(consensus(pd.DataFrame(frame | {"cdf": cdfs})))


@pytest.mark.parametrize("cells", [{"samples": [1, np.inf]}, {"quantiles": {0.5: 1, 0.9: np.inf}}])
def test_infinity_in_a_list_is_not_taken_for_a_gap(cells):
    frame = pd.DataFrame([{"question": "q", "forecaster": "a", "time": "2024-01-15"} | cells])
    with pytest.raises(StreamAggError, match=r"row 0: .*'inf', which is not a number"):
        consensus(frame)


def test_a_list_may_name_wide_columns_whose_labels_hold_commas():
    answers = {"Rain, or [snow]?": [0.25, 0.75], "Sun": [0.5, 1.0]}
    frame = pl.DataFrame(answers | {"name": ["a", "b"], "time": ["2024-01-15"] * 2, "age": [3, 4]})
    table = consensus(frame, "mean", wide={"question": list(answers)}, read_as="probability")
    assert table["question", "probability"].rows() == [("Rain, or [snow]?", 0.5), ("Sun", 0.75)]


def test_an_error_carries_the_notes_that_explain_it():
    with pytest.raises(StreamAggError, match="nothing to backtest") as caught:
        compare(pl.DataFrame(BETS | {"probability": [None, 0.1, 0.2]}))
    assert "1, from row 0" in caught.value.__notes__[0]


def test_labels_need_not_be_text_and_an_unnamed_index_is_called_index():
    frame = pd.DataFrame([[10, 20, 60], [1, 2, np.nan]], index=["a", "b"])
    with pytest.warns(StreamAggWarning, match="no time column"):
        table = consensus(frame, "mean", column={"question": "index"}, wide={"forecaster": [0, 2]})
    assert table.set_index("question")["value"].to_dict() == {"a": 35, "b": 1}


def test_a_number_stays_that_number_whatever_the_decimal_mark_of_text():
    frame = pl.DataFrame(BETS).drop("probability").with_columns(value=1.234)
    assert consensus(frame, decimal=",")["value"].to_list() == [1.234, 1.234]


@pytest.mark.parametrize("library", MAKERS)
def test_an_empty_frame_is_refused_as_an_empty_file_is(library):
    with pytest.raises(StreamAggError, match="frame is empty"):
        consensus(MAKERS[library]({}))
    with pytest.raises(StreamAggError, match="frame has no forecast"):
        consensus(MAKERS[library]({name: [] for name in BETS}))


def test_an_invalid_forecast_is_left_out_with_a_warning():
    frame = pd.read_csv(SAMPLES / "demand.csv")
    frame.loc[2, "value"] = 0
    with pytest.warns(StreamAggWarning, match=r"left out: 1\nframe: row 0: .*\(crossing\)"):
        assert set(consensus(frame)["forecasters"]) == {frame["model"].nunique() - 1}


def test_the_roles_of_the_columns_are_logged(caplog):
    caplog.set_level(logging.INFO, "stream_agg")
    consensus(pl.DataFrame(BETS))
    assert "question=question forecaster=forecaster" in caplog.text


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({"probability": [0.5, 70, 0.2]}, {}, r"frame: row 1: .*pass percent=True"),
        (
            {"probability": ["1", "1", "line 3 --percent"]},
            {},
            r"row 2: .*missing='line 3 --percent'",
        ),
        ({"time": ["?!"] * 3}, {}, r"row 0: time '\?!' is not a date"),
        ({}, {"read_as": "odds"}, "wrong argument read_as='odds': .*probability"),
        ({}, {"column": {"who": "x"}}, "by their role, which is one of question"),
        ({}, {"percent": "no"}, "give True or False"),
        ({}, {"method": "meen"}, "meen"),
    ],
)
def test_an_error_speaks_of_rows_and_keywords(cells, options, message):
    with pytest.raises(StreamAggError, match=message):
        consensus(pl.DataFrame(BETS | cells, strict=False), **options)


def test_what_is_no_frame_or_no_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="frame is a dict; give a pandas"):
        consensus(BETS)
    with pytest.raises(TypeError, match="'percents'; did you mean 'percent'"):
        consensus(pl.DataFrame(BETS), percents=True)


@pytest.mark.parametrize("library", READERS)
def test_compare_gives_the_table_of_backtest(library, tmp_path):
    draw, path = np.random.default_rng(1), tmp_path / "sales.csv"
    actual = draw.normal(100, 10, 24)
    guesses = {name: actual + draw.normal(0, spread, 24) for spread, name in enumerate("ABC", 1)}
    months = pd.period_range("2020-01", periods=24, freq="M").astype(str)
    pd.DataFrame({"month": months, **guesses, "actual": actual}).round(2).to_csv(path, index=False)
    flags = ["--method=inverse_variance", "--refits=3", "--seed=5", "--json"]
    [expected] = json.loads(command("backtest", path, *flags))["kinds"]
    table = rows(compare(READERS[library](path), ["inverse_variance"], refits=3, seed=5))
    assert len(table) == 3
    for row, method in zip(table, expected["methods"], strict=True):
        assert (row["kind"], row["method"], row["questions"]) == ("numeric", method["method"], 24)
        assert method["scores"].items() <= row.items()
        for name in ("loss_vs_mean", "loss_vs_benchmark"):
            assert [row[name + end] for end in ("", "_low", "_high")] == [*method[name].values()]
    advice = expected["recommendation"]
    chosen = [(row["method"], row["recommendation"]) for row in table if row["recommended"]]
    assert chosen == [(advice["method"], advice["sentence"])]


def test_compare_warns_of_a_method_that_cannot_serve():
    with pytest.warns(StreamAggWarning, match="lvbc does not serve binary"):
        compare(pd.read_csv(SAMPLES / "forecasts.csv"), {"lvbc": {}}, method="mean")


@pytest.mark.parametrize("library", MAKERS)
def test_a_frame_with_a_bot_flag_and_tags_has_views(library):
    more = {"is_bot": [False, True, False], "user_tags": [["staff"], [], ["staff"]]}
    more |= {"expires": [None, date(9999, 12, 31), None], "title": ["Rain?", "Rain?", None]}
    frame = MAKERS[library](BETS | more)
    views = {"bots": {"tags": ["bot"]}, "staff": {"tags": ["staff"], "min_forecasters": 2}}

    def of_rain(view):
        first = rows(consensus(frame, "mean", views=views, view=view))[0]
        return first["probability"], first["withheld"], first["view"]

    assert of_rain(None) == (pytest.approx(0.4), None, None)
    assert of_rain("bots") == (0.1, None, "bots")
    assert of_rain("staff") == (None, "quorum", "staff")
