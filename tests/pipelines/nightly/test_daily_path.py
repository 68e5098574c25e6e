import datetime
import os

import pytest

from freqbeam.pipelines.nightly.daily_path import DailyPath

DATES = [datetime.date(2025, 12, 31), datetime.date(2026, 3, 1)]


@pytest.mark.parametrize(
    "template",
    [
        "out/{date}",
        "{date}/fresh/",
        "./a+b/day={date:%Y%m%d}.d",
        "out/{date:%Y/%B/%e}",
        "out/{date:%Y}/x/{date}",
    ],
)
def test_the_days_are_found_and_lead_to_each_other(tmp_path, template):
    path = DailyPath(template, str(tmp_path))
    assert path.existing_folders() == []
    folders = [os.path.normpath(path.on(date)) for date in DATES]
    for folder in [*folders, f"{path.root}/other/fresh"]:
        os.makedirs(folder)
    assert path.existing_folders() == folders
    assert DailyPath.through(folders[0], path.dated_part).is_on(DATES[1], folders[1])
