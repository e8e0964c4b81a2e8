"""Ctrl-C at awkward moments of `sample()`."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import problems
import pytest
from problems import QUIET, X, Y

import rkcal
from rkcal._interrupts import check_interrupt, deferred_interrupt, immediate_interrupt
from rkcal.compiled import entries
from rkcal.samplers import global_engine, sampling


@pytest.fixture(autouse=True)
def interruptible():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def test_the_first_ctrl_c_waits_and_the_second_does_not():
    with deferred_interrupt():
        ctrl_c()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(deferred_interrupt()(check_interrupt)).result()
        with pytest.raises(KeyboardInterrupt):
            check_interrupt()
        with pytest.raises(KeyboardInterrupt):
            ctrl_c()
    check_interrupt()


@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None])
def test_a_program_that_does_not_stop_on_sigint_still_does_not(handler):
    signal.signal(signal.SIGINT, handler)
    with immediate_interrupt():
        ctrl_c()
        check_interrupt()
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is handler


def interrupt_call(monkeypatch, owner, name, number):
    """Ctrl-C in this call of a function, which garbles it as Numba's dispatcher does."""
    original = getattr(owner, name)
    calls = []

    def garbling(*arguments, **keywords):
        calls.append(None)
        if len(calls) == number:
            try:
                ctrl_c()
            except KeyboardInterrupt as error:
                raise SystemError("returned a result with an exception set") from error
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, garbling)


def black_box(f=lambda x, eta: eta * x):
    return rkcal.Calibration(f, X, Y, (0, 8), discrepancy=None)


@pytest.mark.parametrize("number", [1, 6])
def test_before_any_draw_it_is_a_plain_interrupt(monkeypatch, number):
    interrupt_call(monkeypatch, entries, "factorise", number)
    with pytest.raises(KeyboardInterrupt):
        problems.plumlee().sample(100, 100, 1, engine="black_box", **QUIET)


def test_inside_numba_it_gives_the_draws_so_far(monkeypatch):
    interrupt_call(monkeypatch, entries, "factorise", 300)
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        result = problems.plumlee().sample(100_000, 100, 1, engine="black_box", **QUIET)
    assert "interrupted" in str(caught[0].message)
    assert result.eta[0] == pytest.approx(3.8, abs=0.2)


def test_an_f_that_swallows_it_is_not_blamed():
    calls = []

    def f(x, eta):
        calls.append(None)
        if len(calls) == 1200:
            with suppress(KeyboardInterrupt):
                ctrl_c()
            raise RuntimeError("the program was stopped")
        return eta * x

    with pytest.warns(rkcal.CalibrationWarning) as caught:
        black_box(f).sample(100_000, 100, 1, engine="black_box", **QUIET)
    assert "interrupted" in str(caught[0].message)
    assert not any("was stopped" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("engine", [None, "black_box"])
@pytest.mark.parametrize("place", [(global_engine.GlobalMetropolis, "_draws"), (sampling, "_notes")])
def test_after_the_last_draw_it_loses_none(monkeypatch, place, engine):
    interrupt_call(monkeypatch, *place, 1)
    with problems.unchecked():
        result = black_box().sample(40, 50, 2, engine=engine, **QUIET)
    assert len(result.to_dataframe()) == 80
