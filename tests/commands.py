"""Small command lines, and the readers of what they write."""

import csv
from pathlib import Path

SMALL = "realisations=6 scenario.elements=8 scenario.rx_antennas=2 scenario.tx_antennas=2"


def table(pattern):
    (path,) = Path().glob(pattern)
    return list(csv.DictReader(path.read_text().splitlines()))


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
