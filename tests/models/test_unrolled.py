import pytest
import torch

from mocoexp.errors import InputError
from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.plan import SensePlan


def random_network(n_axes, **options):
    network = UnrolledNetwork(n_axes, width=4, **options)
    generator = torch.Generator().manual_seed(0)
    for parameter in network.parameters():
        if parameter.ndim > 1:
            torch.nn.init.normal_(parameter, std=0.1, generator=generator)
    return network


def problem(matrix, n_others=0):
    torch.manual_seed(0)
    maps = CoilMaps(torch.randn(2, *[3] * len(matrix), dtype=torch.complex64))
    trajectory = (torch.rand(1, 150, len(matrix)) - 0.5) * torch.tensor(matrix)
    normal = SensePlan(maps, matrix)(trajectory).normal(torch.ones(1, 150))
    images = 1 + torch.randn(1 + n_others, *matrix, dtype=torch.complex64)
    return normal, normal(images[:1]), images[1:] if n_others else None


@pytest.mark.parametrize(("matrix", "grid"), [((15, 13), (3, 2)), ((9, 7, 11), (2, 1, 3))])
@pytest.mark.parametrize(("consistency", "n_phases"), [("gradient", 1), ("cg", 1), ("cg", 3)])
def test_blockwise_learning_equals_plain_back_propagation(matrix, grid, consistency, n_phases):
    network = random_network(len(matrix), consistency=consistency, n_phases=n_phases)
    inputs, found = problem(matrix, n_phases - 1), []
    for way in (None, grid):
        image = network(*inputs, grid=way)
        found.append([image, *torch.autograd.grad(image.abs().sum(), list(network.parameters()))])
    for plain, blockwise in zip(*found, strict=True):
        assert plain.norm() > 0 and (blockwise - plain).norm() < 1e-4 * plain.norm()


def test_blockwise_learning_keeps_only_a_few_images_for_each_unroll():
    network, inputs = random_network(2, unrolls=5, iterations=5), problem((32, 32))

    def kept_images(grid):
        sizes = {}

        def keep(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            network(*inputs, grid=grid)
        return sum(sizes.values()) / (8 * 32 * 32)

    assert kept_images((2, 2)) < 3 * 5 and kept_images(None) > 15 * 5


@pytest.mark.parametrize("consistency", ["cg", "gradient"])
def test_data_consistency_has_its_known_answer(consistency):
    # The untrained network passes on z = 2: (0.5 + α) x = 2 + α z, or x = z + step (2 - 0.5 z).
    strength = 0.25
    network = UnrolledNetwork(
        2, unrolls=1, consistency=consistency, strength=strength, start_iterations=0
    )
    image = network(lambda x: 0.5 * x, torch.full((1, 5, 4), 2 + 0j))
    expected = (2 + strength * 2) / (0.5 + strength) if consistency == "cg" else 2 + strength / 0.5
    torch.testing.assert_close(image, torch.full_like(image, expected))


def test_a_scans_scale_and_phase_pass_through():
    network = random_network(2, n_phases=3)
    normal, right_side, others = problem((12, 10), 2)
    factor = 3 - 4j
    expected = factor * network(normal, right_side, others)
    found = network(normal, factor * right_side, factor * others)
    assert (found - expected).norm() < 1e-4 * expected.norm()


def test_no_unrolls_is_the_network_alone():
    def forbidden(images):
        raise AssertionError("the operator was used")

    right_side = problem((8, 8))[1]
    image = random_network(2, unrolls=0, start_iterations=0)(forbidden, right_side)
    assert 0 < (image - right_side).norm() < right_side.norm()


@pytest.mark.parametrize(
    "wrong", [{"layers": 1}, {"width": 2.5}, {"consistency": "admm"}, {"strength": 0}, {"leak": 1}]
)
def test_wrong_settings_are_named(wrong):
    with pytest.raises(InputError, match=f"network.{next(iter(wrong))}"):
        UnrolledNetwork(2, **wrong)
