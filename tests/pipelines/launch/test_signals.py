import signal

import pytest

from freqbeam.pipelines.launch.machine import signals


@pytest.fixture(autouse=True)
def handlers_put_back():
    numbers = signal.SIGTERM, signal.SIGHUP
    before = [signal.signal(number, signal.SIG_DFL) for number in numbers]
    yield
    for number, handler in zip(numbers, before, strict=True):
        signal.signal(number, handler)


def test_a_second_signal_does_not_cut_the_clean_up_short():
    steps = []
    with pytest.raises(KeyboardInterrupt) as caught, signals.as_interrupts():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGHUP)
            steps.append("cleaned up")
    assert (steps, signals.exit_status(caught.value)) == (["cleaned up"], 143)


def test_a_signal_that_a_library_has_swallowed_can_be_sent_again():
    with signals.as_interrupts():
        for _ in range(2):
            with pytest.raises(signals.Terminated):
                signal.raise_signal(signal.SIGTERM)


def test_nohup_is_respected():
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with signals.as_interrupts():
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        assert signal.getsignal(signal.SIGTERM) == signals.terminate
