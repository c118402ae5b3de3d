"""`DependencyCRF` on CUDA against the CPU."""

import pytest
import torch

from tests.chart.test_crf import everything, ragged

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize("lengths_on", ["cpu", "cuda"])
def test_quantities_and_gradients_agree_with_the_cpu(lengths_on):
    def results(device, lengths):
        scores = ragged([5, 2, 4]).to(device).requires_grad_()
        found = everything(scores, lengths)
        return [x.detach().cpu() for x in (*found, *torch.autograd.grad(found[0], scores))]

    lengths = torch.tensor([5, 2, 4])
    torch.testing.assert_close(results("cuda", lengths.to(lengths_on)), results("cpu", lengths))
