import pytest

from experiments.analysis import analyze
from experiments.cli import main
from tests.support import ModelPlant, oven

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("plant", "statements"),
    [
        ("train_gate", ["is current-state observable", "position 0.262 m", "sensors is enough: position"]),
        ("sewer", ["Fault signatures", "Discernibility", "not current-state observable"]),
        ("t_junction", ["rank 0 of 4", "deadbeat"]),
        ("power_grid", ["Stability", "It needs several sensors"]),
        (
            "mass_spring",
            ["Modes 0 and 1 are discernible for all parameters", "1 and 2 have the same dynamics"],
        ),
    ],
)
def test_what_is_known_of_each_plant(plant, statements, capsys):
    assert main(["analyze", f"plant={plant}", "limit=false"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert [statement for statement in statements if statement not in printed] == []
    assert "These fit:" in printed and "pca" in printed.split("Detectors These fit:")[1].split(".")[0]


def test_a_state_that_no_sensor_reaches():
    assert "rank 2 of 2" in str(analyze(ModelPlant(oven()), limit=False))
    assert "not observable from the sensors: rank 1 of 2" in str(
        analyze(ModelPlant(oven(C=[[0, 1]])), limit=False)
    )
