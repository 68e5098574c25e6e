"""Errors and notes hold the options that they name, for each front end to spell."""

import pickle

import pytest

from freqbeam.algorithms import InputError, OptionError
from freqbeam.algorithms.exact.layout import Method
from freqbeam.algorithms.messages import Message
from freqbeam.pipelines.cli.display.flag_names import in_flags

FLAGS = {"key": "--key", "header": "--no-header", "encoding": "--encoding", "passes": "--passes"}


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("give `key`", "give --key"),
        ("try `encoding='cp1252'` or `header=False`", "try --encoding cp1252 or --no-header"),
        ("`freqbeam count` takes `key`, not `other`", "`freqbeam count` takes --key, not `other`"),
        ("a lone ` and {braces}, then `key", "a lone ` and {braces}, then `key"),
    ],
)
def test_a_message_reads_as_written_and_as_flags(written, shown):
    error = InputError(written)
    assert (str(error), in_flags(error.message, FLAGS)) == (written, shown)


def test_a_user_s_text_is_never_taken_for_an_option_even_after_pickling():
    with pytest.raises(OptionError) as raised:
        Method(passes="`key`")
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.option, str(error)) == ("passes", str(raised.value))
    assert in_flags(error.message, FLAGS).startswith("--passes must be")
    assert in_flags(error.message, FLAGS).endswith("not '`key`'")


def test_a_message_keeps_its_options_inside_another():
    inner = Message.of("give `key`")
    outer = Message.of("{path}: {cause} ({rows:,})", path="`passes`.csv", cause=inner, rows=1000)
    assert in_flags(outer, FLAGS) == "`passes`.csv: give --key (1,000)"
