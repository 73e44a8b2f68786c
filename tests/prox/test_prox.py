"""One set of properties for the whole catalogue, with CVXPY as the independent answer."""

import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

from torchpgextra import prox

SHAPE = (4, 4)
WEIGHTS = np.arange(16.0).reshape(SHAPE) / 10
NORMAL = np.sin(WEIGHTS * 10)
GROUPS = [[0, 5, 6], [2], [15, 3, 8, 9]]


def group_norms(y, weights):
    return sum(w * cp.norm(cp.vec(y, order="C")[g]) for w, g in zip(weights, GROUPS, strict=True))


# Each operator beside its definition: a penalty, or a list of constraints.
CATALOGUE = [
    (prox.L1(0.7), lambda y: 0.7 * cp.sum(cp.abs(y))),
    (prox.L1(WEIGHTS), lambda y: cp.sum(cp.multiply(WEIGHTS, cp.abs(y)))),
    (prox.SquaredL2(3), lambda y: 1.5 * cp.sum_squares(y)),
    (prox.SquaredL2([0, 1, 2, 4]), lambda y: cp.sum(cp.square(y) @ np.array([0, 0.5, 1, 2]))),
    (prox.ElasticNet(0.5, 2), lambda y: 0.5 * cp.sum(cp.abs(y)) + cp.sum_squares(y)),
    (
        prox.ElasticNet(1 - torch.eye(4), 0),
        lambda y: cp.sum(cp.multiply(1 - np.eye(4), cp.abs(y))),
    ),
    (prox.Box(-0.3, 0.1), lambda y: [y >= -0.3, y <= 0.1]),
    (prox.Box(-WEIGHTS, 0.1), lambda y: [y >= -WEIGHTS, y <= 0.1]),
    (prox.Box(upper=WEIGHTS), lambda y: [y <= WEIGHTS]),
    (prox.NonNegative(), lambda y: [y >= 0]),
    (prox.L2Ball(1.5), lambda y: [cp.norm(y, "fro") <= 1.5]),
    (prox.L2Ball(dim=0), lambda y: [cp.norm(y, axis=0) <= 1]),
    (prox.L1Ball(3), lambda y: [cp.sum(cp.abs(y)) <= 3]),
    (prox.L1Ball(2.5, dim=-1), lambda y: [cp.sum(cp.abs(y), axis=1) <= 2.5]),
    (prox.Simplex(), lambda y: [y >= 0, cp.sum(y) == 1]),
    (prox.Simplex(2, dim=0), lambda y: [y >= 0, cp.sum(y, axis=0) == 2]),
    (prox.HalfSpace(NORMAL, -6), lambda y: [cp.sum(cp.multiply(NORMAL, y)) <= -6]),
    (prox.HalfSpace(-1, -3), lambda y: [cp.sum(y) >= 3]),
    (prox.GroupLasso(2.5), lambda y: 2.5 * cp.sum(cp.norm(y, axis=1))),
    (prox.GroupLasso([0, 1, 2, 9], dim=0), lambda y: cp.norm(y, axis=0) @ np.array([0, 1, 2, 9])),
    (prox.GroupLasso([1, 0, 9], GROUPS), lambda y: group_norms(y, [1, 0, 9])),
    (prox.NuclearNorm(1.5), lambda y: 1.5 * cp.normNuc(y)),
    (prox.SpectralBox(), lambda y: [y == y.T, y >> 0]),
    (prox.SpectralBox(0.2, 1), lambda y: [y == y.T, y >> 0.2 * np.eye(4), y << np.eye(4)]),
]
OPERATORS = [operator for operator, _ in CATALOGUE]
each_operator = pytest.mark.parametrize("operator", OPERATORS, ids=repr)


def random(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def test_the_catalogue_is_covered():
    assert {type(operator).__name__ for operator in OPERATORS} == set(prox.__all__) - {"Operator"}


@pytest.mark.parametrize(("operator", "define"), CATALOGUE, ids=map(repr, OPERATORS))
def test_prox_and_value_match_the_definition(operator, define):
    x, y = random(*SHAPE), cp.Variable(SHAPE)
    definition = define(y)
    constraints = definition if isinstance(definition, list) else []
    penalty = cp.Constant(0) if constraints else definition
    objective = cp.Minimize(penalty + cp.sum_squares(y - x.numpy()) / 1.2)
    cp.Problem(objective, constraints).solve("CLARABEL")
    np.testing.assert_allclose(operator(x, 0.6), y.value, atol=3e-4)
    y.value = x.numpy()
    assert operator.value(x) == pytest.approx(math.inf if constraints else penalty.value)


@each_operator
def test_optimality_and_firm_non_expansiveness(operator):
    scales = torch.logspace(-2, 2, 24, dtype=torch.float64).view(-1, 1, 1)
    points = random(24, *SHAPE) * scales
    for step in (0.01, 1.0, 30.0):
        images = torch.stack([operator(x, step) for x in points])
        values = torch.stack([operator.value(image) for image in images])
        assert values.isfinite().all()
        x, p = points.flatten(1), images.flatten(1)
        apart = p[None] - p[:, None]
        # (x − p) / step is a subgradient at p.
        linear = values[:, None] + ((x - p)[:, None] * apart).sum(-1) / step
        assert (values[None] >= linear - 1e-8).all()
        assert (apart.square().sum(-1) <= ((x[None] - x[:, None]) * apart).sum(-1) + 1e-9).all()


@each_operator
def test_agents_are_treated_separately_in_a_strided_view(operator):
    storage = random(3, 20)
    before = storage.clone()
    rows = storage[:, 2:18].view(3, *SHAPE).mT
    expected = torch.stack([operator(row, 0.5) for row in rows])
    assert torch.equal(storage, before)
    operator._apply_(rows, 0.5)
    torch.testing.assert_close(rows, expected, atol=1e-13, rtol=0)
    assert torch.equal(storage[:, [0, 1, 18, 19]], before[:, [0, 1, 18, 19]])


@each_operator
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64], ids=str)
def test_results_keep_their_dtype_and_are_feasible_at_any_scale(operator, dtype):
    base = random(*SHAPE).to(dtype)
    huge = torch.finfo(dtype).max / 100
    for scale in (0, 1e-30, 1, 1e6, huge):
        result = operator(base * scale, 0.5)
        assert result.dtype == operator.value(result).dtype == dtype
        assert result.isfinite().all()
        if math.isinf(operator.value(base * 100)) or scale < huge:
            assert operator.value(result).isfinite()
    error = operator(base, 0.5) - operator(base.double(), 0.5)
    assert error.abs().max() <= 4 * torch.finfo(dtype).eps


@pytest.mark.parametrize("operator", [op for op in OPERATORS if "Half" not in repr(op)], ids=repr)
def test_results_stay_on_their_device(operator):
    assert operator(torch.empty(SHAPE, device="meta"), 0.5).is_meta


@each_operator
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_non_finite_agent_stays_non_finite_and_spoils_no_other(operator, bad):
    rows = random(2, *SHAPE)
    expected = operator(rows[1], 0.5)
    rows[0, 1, 2] = bad
    operator._apply_(rows, 0.5)
    assert not rows[0].isfinite().all()
    torch.testing.assert_close(rows[1], expected)


@pytest.mark.parametrize(
    ("operator", "x", "expected"),
    [
        (prox.L1(), [-0.5, 3, 1], [0, 2, 0]),
        (prox.L1(1e300), [-0.5, 3], [0, 0]),
        (prox.L1(), 3, 2),
        (prox.L1(), [], []),
        (prox.L2Ball(), [3e38, -3e38], [0.5**0.5, -(0.5**0.5)]),
        (prox.L2Ball(5e-30), [6e-30, 8e-30], [3e-30, 4e-30]),
        (prox.L2Ball(0), [1, 2], [0, 0]),
        (prox.L2Ball(), -3, -1),
        (prox.L1Ball(), [3e38, -3e38, -1], [0.5, -0.5, 0]),
        (prox.L1Ball(0), [1, -2], [0, 0]),
        (prox.Simplex(), [3e38, 3e38, -3e38], [0.5, 0.5, 0]),
        (prox.Simplex(), [-1e20, -2e20], [1, 0]),
        (prox.HalfSpace([3, 0], 3), [1e30, 5], [1, 5]),
        (prox.HalfSpace([1e-200, 0]), [4, 5], [0, 5]),
        (prox.GroupLasso(), [3, 4], [2.4, 3.2]),
        (prox.GroupLasso(), -3, -2),
        (prox.GroupLasso(), [[[3], [4]], [[-0.3], [0.4]]], [[[2.4], [3.2]], [[0], [0]]]),
        (prox.GroupLasso(1, [7, 0, -1, 7]), [3, -0.5, 0.1, 4], [2.4, 0, 0.1, 3.2]),
        (prox.GroupLasso([1, 0], torch.tensor([1, 0])), [3, 3], [3, 2]),
        (prox.NuclearNorm(9), [[1, 2, 3], [4, 5, -6]], [[0, 0, 0], [0, 0, 0]]),
        (prox.SpectralBox(), [[2, 0, 1], [0, 3, 1], [1, 1, 4]], [[2, 0, 1], [0, 3, 1], [1, 1, 4]]),
    ],
)
def test_known_answers_with_exact_zeros(operator, x, expected):
    result = operator(torch.tensor(x, dtype=torch.float32), 1.0)
    expected = torch.tensor(expected, dtype=torch.float32)
    torch.testing.assert_close(result, expected, rtol=1e-6, atol=0)
    assert torch.equal(result.signbit(), expected.signbit())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "operator", [prox.Simplex(), prox.L1Ball(), prox.L2Ball(0.1), prox.HalfSpace(1, 1)], ids=repr
)
def test_long_vectors_end_feasible_and_the_value_still_notices_a_violation(operator, dtype):
    x = torch.full((100_000,), 0.1, dtype=dtype)
    x[0] = 0.6
    result = operator(x)
    assert operator.value(result) == 0
    assert operator.value(result * 1.1) == math.inf


@pytest.mark.parametrize(
    ("build", "error", "says"),
    [
        (lambda: prox.L1(-1), ValueError, "weight must not be negative"),
        (lambda: prox.L1([1, math.nan]), ValueError, "NaN"),
        (lambda: prox.L1("0.1"), TypeError, "weight must be a number"),
        (lambda: prox.ElasticNet(1, math.inf), ValueError, "l2 must be finite"),
        (lambda: prox.Box(1, [2, 0]), ValueError, "lower at most upper"),
        (lambda: prox.Box(math.inf), ValueError, "No number lies"),
        (lambda: prox.Box([0, 0], [1, 1, 1]), ValueError, "do not fit"),
        (lambda: prox.L2Ball([1, 2]), TypeError, "single number"),
        (lambda: prox.Simplex(0), ValueError, "total"),
        (lambda: prox.Simplex(dim=0.5), TypeError, "dim"),
        (lambda: prox.Simplex(dim=1)(torch.ones(3)), ValueError, "axes of a parameter"),
        (lambda: prox.HalfSpace([0, 0]), ValueError, "normal must not be zero"),
        (lambda: prox.GroupLasso(1, [[0, 1], [1]]), ValueError, "overlapping"),
        (lambda: prox.GroupLasso(1, [[0.5]]), TypeError, "whole numbers"),
        (lambda: prox.GroupLasso(1, [[0]], dim=0), ValueError, "only one"),
        (lambda: prox.GroupLasso(1, [[0, 3]])(torch.ones(3)), ValueError, "3 entries"),
        (lambda: prox.GroupLasso(1, [0, 1])(torch.ones(3)), ValueError, "3 entries"),
        (lambda: prox.GroupLasso([1, 2])(torch.ones(3, 2)), ValueError, "does not fit groups"),
        (lambda: prox.NuclearNorm()(torch.ones(3)), ValueError, "acts on matrices"),
        (lambda: prox.SpectralBox()(torch.ones(3, 2)), ValueError, "square"),
        (lambda: prox.L1()(torch.ones(3), -1), ValueError, "step"),
        (lambda: prox.L1()(torch.arange(3)), TypeError, "floating-point"),
        # Torch would broadcast these weights along the agents.
        (lambda: prox.L1([[1], [2]])._apply_(torch.ones(2, 3), 1), ValueError, "does not fit"),
    ],
)
def test_each_fault_is_named(build, error, says):
    with pytest.raises(error, match=says):
        build()


def test_a_subclass_with_its_own_prox_is_not_bypassed():
    class NonNegativeL1(prox.L1):
        def prox(self, x, step=1.0):
            return super().prox(x, step).clamp(min=0)

    rows = torch.tensor([[-3.0, 3.0], [5.0, -5.0]])
    NonNegativeL1()._apply_(rows, 1.0)
    assert rows.tolist() == [[0, 2], [4, 0]]


def test_operators_copy_their_arguments_pickle_and_print():
    weight = torch.ones(2)
    operator = prox.ElasticNet(weight, np.float32(1))
    weight.zero_()
    assert repr(operator) == "ElasticNet(l1=<tensor (2,)>, l2=1.0)"
    assert pickle.loads(pickle.dumps(operator))(torch.tensor([3.0, 0.5])).tolist() == [1, 0]


def test_penalties_can_join_a_loss():
    x = torch.tensor([[3.0, -4.0], [0.0, 0.0]], requires_grad=True)
    for operator in (prox.GroupLasso(), prox.GroupLasso(1, [0, 0, 1, 1])):
        (gradient,) = torch.autograd.grad(operator.value(x), x)
        torch.testing.assert_close(gradient, torch.tensor([[0.6, -0.8], [0, 0]]))
