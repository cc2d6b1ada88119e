import numpy as np
import pytest

from forecasters.sorted_window import ascending, make_window, pop_window, push


@pytest.mark.parametrize("size", [1, 2, 7, 50])
def test_it_holds_the_last_values_in_order_through_ties_and_restores(size):
    values, state = np.random.default_rng(size).integers(-9, 9, 300) / 4, make_window(size)
    for count, value in enumerate(values, start=1):
        push(state["window"], state["pushed"], value)
        last = values[:count][-size:]
        assert ascending(state["window"], state["pushed"]).tolist() == sorted(last)
        if count % 31 == 0:
            held = pop_window(state)
            assert held.tolist() == last.tolist()
            state = make_window(size, held)
