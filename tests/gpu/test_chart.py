"""The distributions over trees on CUDA against the CPU."""

import pytest
import torch

from tests.chart.test_crf import KINDS, everything, ragged

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize("lengths_on", ["cpu", "cuda"])
@pytest.mark.parametrize(
    "kind", [KINDS[name] for name in ["arcs", "crossing", "siblings", "order 3"]]
)
def test_quantities_and_gradients_agree_with_the_cpu(kind, lengths_on):
    def results(device, lengths):
        scores = ragged([5, 2, 4], kind=kind).to(device).requires_grad_()
        found = everything(scores, lengths, kind)
        return [x.detach().cpu() for x in (*found, *torch.autograd.grad(found[0], scores))]

    lengths = torch.tensor([5, 2, 4])
    torch.testing.assert_close(results("cuda", lengths.to(lengths_on)), results("cpu", lengths))
