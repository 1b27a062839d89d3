from pathlib import Path


def pytest_addoption(parser):
    parser.addoption(
        "--environments", type=Path, help="the folder with one environment for each host trainer"
    )
