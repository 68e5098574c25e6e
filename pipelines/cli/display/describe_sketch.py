"""The name that the description of a day still imports from here."""

from freqbeam.pipelines.display.compare import change_lines as change_lines
