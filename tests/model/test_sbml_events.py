"""SBML's rules for triggered events, all in one model whose results follow from the specification by hand."""

import numpy as np
import pytest
from integrating import integrate
from sbml_files import compartment, event, mathml, parameters, sbml, setting, species

import sweep
from sweep.model.loading import load_system

TIMES = (0.5, 1.75, 2.75, 5)


def fired(
    trigger, *, delay=None, priority=None, persistent=True, from_trigger=True, initially="true", **changes
):
    parts = {"delay": delay, "priority": priority}
    extra = "".join(f"<{name}>{mathml(text)}</{name}>" for name, text in parts.items() if text)
    text = event(trigger, initially, extra, **changes)
    text = text.replace('persistent="true"', f'persistent="{str(persistent).lower()}"')
    return text.replace('TriggerTime="true"', f'TriggerTime="{str(from_trigger).lower()}"')


# x is the time, as a state. Each name has its events and its values at TIMES.
CASES = {
    "early": ([fired("x > 1", delay="1", early="x")], [0, 0, 1, 1]),
    "late": ([fired("x > 1", delay="x + 0.5", from_trigger=False, late="x")], [0, 0, 2.5, 2.5]),
    "kept": ([fired("x > 1 && x < 1.5", delay="1", kept="1")], [0, 0, 1, 1]),
    "dropped": ([fired("x > 1 && x < 1.5", delay="1", persistent=False, dropped="1")], [0, 0, 0, 0]),
    "never": ([fired("x > -1", never="1")], [0, 0, 0, 0]),
    "atonce": ([fired("x > -1", initially="false", atonce="1")], [1, 1, 1, 1]),
    "ranked": (
        [
            fired("x > 1", priority=rank, from_trigger=False, ranked=f"10*ranked + {n}")
            for n, rank in ((1, "0"), (2, "x + 1"), (3, "1.5"))
        ],
        [0, 231, 231, 231],
    ),
    "before": ([fired("x > 1", priority="-1", before="ranked + 7")], [0, 7, 7, 7]),
    "cascade": ([fired("kept > 0.5", cascade="time")], [0, 0, 2, 2]),
    "timed": ([fired("time >= 0.25", delay="2.5", timed="1")], [0, 0, 1, 1]),
    "X": ([fired("x > 1", delay="1", cell="4")], [5.5, 6.75, 3.5 + 0.75, 3.5 + 3]),
}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    path = tmp_path_factory.mktemp("sbml") / "events.xml"
    text = sbml(
        Compartments=compartment(2),
        Species=species("X", 5),
        Parameters=parameters(x=0, **{name: 0 for name in CASES if name != "X"}),
        Rules=setting("rateRule", x="1", X="1"),
        Events="".join(text for events, _ in CASES.values() for text in events),
    )
    path.write_text(text)
    document = load_system(path).document
    source = {**document, "observe": document["observe"] | {name: name for name in CASES if name != "X"}}
    result = integrate(source, {}, ["trajectory"], t_end=5, times=TIMES, method="rk4", dt=0.2)
    assert result.status == ["ok"]
    return dict(zip(result.stage.coords["state"], result.trajectory[0].T, strict=True))


@pytest.mark.parametrize("name", CASES)
def test_an_event_follows_the_specification(found, name):
    np.testing.assert_allclose(found[name], CASES[name][1], rtol=1e-6)


def ends(tmp_path, events, vary=None, **lists):
    """The states at time 30 of a model whose S, V, x and n change only at events, and whose y is the time."""
    path = tmp_path / "model.xml"
    values = parameters(S=1000, V=0, x=0, n=0, y=0, T1=10, T2=20)
    rules = setting("rateRule", S="0", V="0", x="0", n="0", y="1")
    path.write_text(sbml(**lists, Parameters=values, Rules=rules, Events="".join(events)))
    result = sweep.Study(model=path, vary=vary or {}, record=["final"], solver={"t_end": 30}).run()
    return {name: result["final"].sel(state=name).values.tolist() for name in result["state"].values}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("second", ["time >= T2", "time >= 2*T2 - T1", "time/T2 >= 1"])
def test_events_that_are_varied_to_coincide_read_the_values_from_before(tmp_path, second):
    events = [fired("time >= T1", S="S/2"), fired(second, V="V + S/10")]
    assert ends(tmp_path, events, {"T2": [8, 10, 15]})["V"] == pytest.approx([100, 100, 50])


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"X": "100"}, {"cell": "2"}, 50),
        ({"X": "25*X"}, {"cell": "X/2"}, 50),  # both values date from the trigger, when X is 4
        ({"cell": "2*cell"}, {"cell": "4*cell"}, 1),
        ({"cell": "2"}, {"X": "25*X"}, 100),
    ],
)
def test_a_new_size_dilutes_what_an_earlier_event_has_left(tmp_path, first, second, expected):
    events = [fired("y >= 10", priority="2", **first), fired("y >= 10", priority="1", **second)]
    found = ends(tmp_path, events, Compartments=compartment(1), Species=species("X", 4))
    assert found["X"] == pytest.approx(expected)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("undoing", "watching", "vary", "expected"),
    [
        (fired("time >= 10", from_trigger=False, x="x - 1"), "x > 0.5", None, 1),
        (fired("time >= T2", x="0"), "x > 0.5", {"T2": [10, 20]}, [1, 1]),
        (fired("time >= 10", V="1"), "x > V + 0.5", None, 1),
    ],
    ids=["together", "varied", "another name"],
)
def test_triggers_are_read_between_events_at_one_time(tmp_path, undoing, watching, vary, expected):
    events = [fired("time >= 10", x="1"), undoing, fired(watching, n="n + 1")]
    assert ends(tmp_path, events, vary)["n"] == pytest.approx(expected)
