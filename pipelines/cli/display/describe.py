"""The names that the report still imports from here."""

from freqbeam.pipelines.display.records import removals as removals
from freqbeam.pipelines.display.text import key_text as key_text
