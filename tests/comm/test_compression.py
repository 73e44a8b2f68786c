"""Quantised vectors against a plain NumPy rounding of the same numbers."""

import math

import numpy as np
import pytest
import torch

from torchpgextra._comm.compression import Quantizer


def round_trip(vector, bits):
    quantizer = Quantizer(bits, vector)
    message = quantizer.new_message()
    quantizer.encode(vector, message)
    return torch.cat([values for _, values in quantizer.decode(message)], 1), message


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("entries", [1, 3, 63, 64, 65, 1000, 70_001])
def test_an_entry_is_off_by_at_most_half_a_level_of_its_group(bits, dtype, entries):
    rng = np.random.default_rng(entries)
    scales = 10.0 ** rng.integers(-20, 20, (3, math.ceil(entries / 64))).repeat(64, 1)[:, :entries]
    vector = torch.tensor(rng.normal(size=(3, entries)) * scales * (rng.random(entries) > 0.1))
    decoded, _ = round_trip(vector.to(dtype), bits)
    groups = np.split(vector.abs().numpy(), range(64, entries, 64), 1)
    largest = np.hstack([group.max(1, keepdims=True) + 0 * group for group in groups])
    assert ((decoded - vector).abs().numpy() <= 0.505 * largest / (2 ** (bits - 1) - 1)).all()
    assert not decoded[vector == 0].any()


@pytest.mark.parametrize(("bits", "expected"), [(4, 100 * 34), (8, 100 * 66)])
def test_a_message_has_its_bits_for_each_entry_and_two_bytes_for_each_group(bits, expected):
    assert round_trip(torch.ones(1, 6400), bits)[1].nbytes == expected


def test_a_nan_spoils_only_its_own_group():
    vector = torch.ones(2, 128)
    vector[0, 70] = torch.nan
    decoded, _ = round_trip(vector, 4)
    assert decoded.isnan().nonzero().tolist() == [[0, column] for column in range(64, 128)]
