"""Values solved independently from the Bellman equations, with cost 1."""

import pytest

from kit.closed_forms import balanced_thresholds
from scripnet.designer import Environment, NoEquilibrium, check, design
from scripnet.designer.model.finite import finite_efficiency

# supply, threshold, mu, nu, efficiency
STEADY = [
    (0.25, 0, 0.75, 0.25, 0.1875),
    (0.25, 1, 0.788218228, 0.0382182279, 0.203687848),
    (0.25, 2, 0.796936285, 0.00681122418, 0.201680603),
    (1, 1, 0.333333333, 0.333333333, 0.444444444),
    (2, 3, 0.2, 0.2, 0.64),
    (3, 5, 0.142857143, 0.142857143, 0.734693878),
    (2.75, 6, 0.197226509, 0.0709115643, 0.745847567),
    (2.875, 6, 0.183727809, 0.0788073182, 0.751943968),
    (7, 16, 0.086174232, 0.0328723273, 0.883786188),
    (7, 9, 0.0242350332, 0.215920227, 0.765077574),
    (19, 37, 0.0256410256, 0.0256410256, 0.949375411),
]
# supply, threshold, ratio, beta, rho, equilibrium, the ratio interval, the beta interval
VERDICTS = [
    (0.25, 0, 2, 0.8, 0.5, True, 1.66666667, 3.0, 0.727272727, 0.878177829),
    (0.25, 1, 3, 0.8, 0.5, True, 2.42447375, 3.88407283, 0.751461238, 0.839180319),
    (0.25, 2, 3, 0.9, 0.5, False, 1.95394389, 2.47508994, 0.833747224, 0.877979931),
    (1, 1, 10, 0.9, 0.1, True, 8.77777778, 29.5185185, 0.889991056, 0.947554331),
    (2, 3, 3, 0.95, 0.5, True, 2.59173071, 3.6461618, 0.940156736, 0.959604398),
    (3, 5, 5, 0.95, 0.5, True, 4.80078115, 6.76723751, 0.948204368, 0.960818459),
    (2.75, 6, 5, 0.95, 0.5, True, 4.9391724, 6.53605164, 0.949497678, 0.959231668),
    (2.875, 6, 5, 0.95, 0.5, False, 5.15840748, 6.89059625, 0.951255423, 0.960827959),
    (7, 16, 5, 0.99, 0.5, True, 4.93581378, 5.56444199, 0.989890253, 0.990838226),
    (7, 9, 5, 0.99, 0.5, True, 4.98591904, 6.55888209, 0.989971265, 0.992331729),
    (19, 37, 3, 0.999, 0.5, True, 2.94952564, 3.07837176, 0.998979256, 0.999030259),
]
# ratio, beta, rho, thresholds
BALANCED = [
    (1.2, 0.7, 0.5, []),
    (1.5, 0.85, 0.5, []),
    (2, 0.9, 0.5, [0]),
    (2, 0.95, 0.5, [1, 2]),
    (5, 0.95, 0.5, [5]),
    (5, 0.99, 0.25, [9]),
    (10, 0.9, 0.1, [0, 1]),
    (100, 0.9, 0.5, [9]),
]
# ratio, beta, rho, margin, supply, threshold, efficiency
OPTIMAL = [
    (1.5, 0.85, 0.5, 0.01, 0.272286234, 0, 0.198146441),
    (1.5, 0.85, 0.5, 0.05, 0.169550173, 0, 0.140802912),
    (2, 0.9, 0.5, 0.01, 0.895591529, 1, 0.439900443),
    (2, 0.9, 0.5, 0.05, 0.817466683, 1, 0.430544207),
    (2, 0.95, 0.5, 0.01, 1.25196069, 3, 0.571336118),
    (2, 0.95, 0.5, 0.05, 1.44968343, 2, 0.561968274),
    (5, 0.95, 0.5, 0.01, 2.75641028, 6, 0.746188437),
    (5, 0.95, 0.5, 0.05, 2.63375765, 6, 0.739127823),
    (5, 0.99, 0.25, 0.01, 5.05593484, 10, 0.838036158),
    (5, 0.99, 0.25, 0.05, 4.89246698, 10, 0.836073482),
    (10, 0.9, 0.1, 0.01, 1.0, 1, 0.444444444),
    (10, 0.9, 0.1, 0.05, 1.0, 1, 0.444444444),
    (100, 0.9, 0.5, 0.01, 4.72335945, 10, 0.833387967),
    (100, 0.9, 0.5, 0.05, 4.60566911, 10, 0.831119977),
]
# peers, tokens, threshold, efficiency
FINITE = [
    (2, 2, 1, 0.666666667),
    (4, 8, 3, 0.705882353),
    (8, 10, 3, 0.600913242),
    (8, 22, 6, 0.769633415),
    (20, 40, 3, 0.652262612),
    (100, 200, 3, 0.642410259),
    (1000, 2750, 6, 0.746031369),
]


@pytest.mark.parametrize("row", STEADY)
def test_steady_state(row):
    plan = check(Environment(5, 0.95), *row[:2])
    assert (plan.mu, plan.nu, plan.efficiency) == pytest.approx(row[2:], rel=1e-8)


@pytest.mark.parametrize("row", VERDICTS)
def test_verdict_and_intervals(row):
    plan = check(Environment(*row[2:5]), *row[:2])
    assert plan.equilibrium is row[5]
    assert plan.ratio_interval + plan.beta_interval == pytest.approx(row[6:], rel=1e-8)


@pytest.mark.parametrize(("ratio", "beta", "rho", "thresholds"), BALANCED)
def test_balanced_protocols(ratio, beta, rho, thresholds):
    environment = Environment(ratio, beta, rho)
    assert list(balanced_thresholds(environment)) == thresholds
    if thresholds:
        plan = design(environment, "balanced", margin=0)
        assert (plan.threshold, plan.supply) == (thresholds[-1], (thresholds[-1] + 1) / 2)
    else:
        with pytest.raises(NoEquilibrium):
            design(environment, "balanced")


@pytest.mark.parametrize("row", OPTIMAL)
def test_optimal_protocol(row):
    plan = design(Environment(*row[:3]), margin=row[3])
    assert (plan.supply, plan.threshold, plan.efficiency) == pytest.approx(row[4:], rel=1e-7)


@pytest.mark.parametrize("row", FINITE)
def test_finite_efficiency(row):
    assert finite_efficiency(*row[:3]) == pytest.approx(row[3], rel=1e-8)
