"""Figures."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcfp as cfp


@pytest.mark.parametrize("by_number", [False, True])
def test_a_sweep_s_every_status_has_its_own_colour(by_number):
    status = np.array(list(cfp.Status))
    batch = cfp.Solution(None, status, None, np.arange(len(status)), None)
    ax = cfp.plot.sweep({1: batch, 2: batch} if by_number else batch, ax=Figure().subplots())
    handles, labels = ax.get_legend_handles_labels()
    assert labels == [each.name for each in cfp.Status]
    colours = {each.get_color() if by_number else each.get_facecolor() for each in handles}
    assert len(colours) == len(status)
